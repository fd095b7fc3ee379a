def command() -> None:
    """Watch the guard work, with no hydra, agent or key."""
    import asyncio

    from hydra_budgeter.demo.tour import tour

    asyncio.run(tour())
