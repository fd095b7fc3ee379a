"""A model's name becomes its rates: from budgeter.conf, else from the list of genai-prices.

A real price always comes before a guess. With no section in budgeter.conf, `claude-opus-4-8` has
its listed price, `claude-opus-9-9` has that of the newest Opus as a guess, and `my-model` has none.

    lookup     the order in which prices are tried, and their currency
    names      what a model's name says: its provider, its family and its version
    catalog    which listed model a name stands for
    families   which listed model lends its rates to one that is not listed
    rates      a listed model's rates, at a time and in a tier
    in_force   the list that this process uses: the bundled one, with the home's kept one
    kept       the download, and the format of the file that keeps it

Importing this package doesn't import genai-prices, which is slow. `load` does.
"""

from hydra_budgeter.pricing.in_force import edition, is_behind, load, newest_change, use
from hydra_budgeter.pricing.lookup import bundled_price, find_price

__all__ = ["bundled_price", "edition", "find_price", "is_behind", "load", "newest_change", "use"]
