"""The git branch that a log names."""

from hydra_budgeter.acp.shapes import text_at


def branch_at(value: object, *path: str) -> str:
    """Empty on a detached head, for which git gives agents the name `HEAD`."""
    branch = text_at(value, *path)
    return "" if branch == "HEAD" else branch
