"""Brings the data that earlier releases have stored into the ledger."""
