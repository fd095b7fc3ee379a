"""budgeter-cost.json: its format, and what it means when a person changes or removes it."""
