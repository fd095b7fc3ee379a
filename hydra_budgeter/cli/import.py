from hydra_budgeter.cli._home import correct_prices
from hydra_budgeter.cli._options import listed_agents
from hydra_budgeter.home import Home

HELP = f"""Read your agents' existing logs into the reports.

It reads those of {listed_agents()}, also in the folders that LOGS names. You can run it again:
nothing counts twice. What was spent before you set the budgeter up counts toward no limit.
"""


def command() -> None:
    from hydra_budgeter.setup.importing import import_all

    correct_prices(home := Home.find())
    import_all(home)
