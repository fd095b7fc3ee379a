"""The stdio proxy: `budgeter wrap` and `budgeter meter`."""
