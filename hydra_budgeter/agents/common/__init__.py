"""What the adapters share: the description of an agent, and helpers for its files."""
