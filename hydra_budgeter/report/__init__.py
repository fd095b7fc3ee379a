"""`budgeter usage`: select sessions, add up their spend, render it."""
