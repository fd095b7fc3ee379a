"""The team's server, on Valkey or Redis, and what was last heard from it."""
