"""The ledger on disk, the state file that is its public face, and the running guards."""
