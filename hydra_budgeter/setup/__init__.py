"""Installs the budgeter, and removes it: in hydra, or as hooks in the agents' own settings."""
