from hydra_budgeter.cli import wrap
from hydra_budgeter.home import Home

CONTEXT = wrap.CONTEXT


def command(agent: list[str] = wrap.AGENT) -> None:
    """Add a running cost to an ACP agent that reports none.

    Put it before that agent's command in hydra's config, for hydra and its clients to show the
    cost. It has no limits, and charges nothing itself.
    """
    from hydra_budgeter.wrap.child import Child

    child = Child(agent)
    from hydra_budgeter.wrap.metered import Metered
    from hydra_budgeter.wrap.proxy import Proxy

    proxy = Proxy(child)
    proxy.run(Metered(proxy, Home.find()))
