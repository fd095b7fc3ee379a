"""Shared budgets, on a Valkey or Redis server. Needs the extra `team`."""
