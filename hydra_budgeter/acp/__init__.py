"""ACP's JSON into the core's values, and its effects into JSON."""
