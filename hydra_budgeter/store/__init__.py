"""What the guard keeps on disk."""
