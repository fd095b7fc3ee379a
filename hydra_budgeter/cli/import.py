import sys
from typing import TYPE_CHECKING

from hydra_budgeter import agents
from hydra_budgeter.cli._home import correct_prices, rules_here
from hydra_budgeter.cli._options import listed_agents
from hydra_budgeter.core.money import spell
from hydra_budgeter.core.wording.text import clipped, inert
from hydra_budgeter.home import Home

if TYPE_CHECKING:
    from hydra_budgeter.catchup.importing import Imported
    from hydra_budgeter.core.budgets.rules import Rules

_SHOWN_FILES = 10
_SHOWN_UNREADABLE = 25
HELP = f"""Read your agents' existing logs into the reports.

It reads those of {listed_agents()}, also in the folders that LOGS names, and can be run again:
nothing counts twice. What was spent before the budgeter's first start, its hooks or a folder's
entry in LOGS counts toward no budget.
"""


def command() -> None:
    import asyncio

    from rich.console import Console
    from rich.progress import Progress

    from hydra_budgeter.catchup import listed
    from hydra_budgeter.catchup.importing import Importer, all_logs, size_of

    correct_prices(home := Home.find())
    rules = rules_here(home)
    logs, passed_over = all_logs(home)
    for problem in listed.problems(home):
        print(f"budgeter: {inert(problem.text)}", file=sys.stderr)
    if not logs:
        names = ", ".join(agent.name for agent in agents.every())
        print(f"Found no {'readable ' if passed_over else ''}log of {names}.")
        _name_unreadable(passed_over)
        return
    screen = Console(stderr=True)
    with Progress(console=screen, transient=True, disable=not screen.is_terminal) as progress:
        total = sum(map(size_of, logs))
        task = progress.add_task(f"Reading {len(logs):,} log(s)", total=total)
        importer = Importer(home, rules, lambda size: progress.advance(task, size))
        unreadable = passed_over | asyncio.run(importer.run(logs))
    results = importer.results
    for agent in (each for each in agents.every() if each.name in results):
        print(f"{agent.title}: {_summary(results[agent.name], rules)}")
        for remark in _remarks(results[agent.name], rules):
            print(f"budgeter: {inert(remark)}", file=sys.stderr)
    _name_unreadable(unreadable)
    if counted := sum(each.toward_budgets_micro_cents for each in results.values()):
        amount = spell(counted, rules.currency)
        print(f"{amount} of this is from after the budgeter's first start, and counts in budgets.")
    print("See where it went: `budgeter usage --by project`, or by source, agent or model.")


def _name_unreadable(unreadable: dict[str, str]) -> None:
    from hydra_budgeter.report.unreadable import named

    for line in named(unreadable, _SHOWN_UNREADABLE):
        print(f"budgeter: {inert(line)}", file=sys.stderr)
    if unreadable:
        print("budgeter: Mend what can't be read, and import again.", file=sys.stderr)


def _summary(result: "Imported", rules: "Rules") -> str:

    amount = spell(result.micro_cents, rules.currency)
    text = f"{amount}, from {result.calls:,} call(s) in {result.sessions:,} session(s)."
    if not (result.calls or result.micro_cents):
        text = "nothing new."
    if result.counted_elsewhere:
        text += f" hydra or a guard has the cost of {result.counted_elsewhere:,} session(s)."
    if result.unmetered:
        text += f" {result.unmetered:,} session(s) are left out by UNMETERED."
    return text


def _remarks(result: "Imported", rules: "Rules") -> list[str]:
    from hydra_budgeter.core.ledger.rows import GUESSED, Unpriced
    from hydra_budgeter.core.wording.gap_wording import how_to_price, uncounted

    remarks = []
    for model, calls in result.unpriced.most_common(_SHOWN_FILES):
        name = model or "unknown"
        remarks.append(
            f'Left out {calls:,} call(s) of "{clipped(name)}", which has no price. '
            f"{how_to_price(name, rules)} Then import again."
        )
    for model in sorted(result.guessed)[:_SHOWN_FILES]:
        remarks.append(uncounted(Unpriced("", model, cause=GUESSED), rules).text)
    return remarks
