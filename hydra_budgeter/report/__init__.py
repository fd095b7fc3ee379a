"""`usage` and `status`: select, add up, render."""
