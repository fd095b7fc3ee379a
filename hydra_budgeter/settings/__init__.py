"""budgeter.conf and the environment become the core's rules.

`model` is slow to import. Commands that need only a key or two use `lines` and `values`.
"""
