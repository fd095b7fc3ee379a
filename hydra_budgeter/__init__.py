"""A spending guard for coding agents."""

from hydra_budgeter.version import __version__

__all__ = ["__version__"]
