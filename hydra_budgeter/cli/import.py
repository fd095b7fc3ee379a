def command() -> None:
    """Todo."""
