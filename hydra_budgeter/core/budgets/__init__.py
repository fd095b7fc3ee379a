"""Budgets, and the accounts that say how much room each has left.

The invariant: an account is only a sum of the ledger's entries, so it can always be made anew. A
budget's `Selection` says which entries count, its window when, and its `Scope` in whose account.

For example, take AGENT=a, PERIOD=day, PER=project and HARD=5. Agent a spent $4 on one project
yesterday, and $3 today, while agent b spent $2 on it. That project's account stands at $3, so
`gate` admits a's next prompt. At $5 it refuses, until midnight, a grant or a reset.
"""
