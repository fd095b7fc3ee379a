"""The public classes: thin, locked fronts on the core. Import them from `hydra_budgeter`."""
