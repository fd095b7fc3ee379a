"""The running guard that every front end shares, and the commands on its state."""
