"""Runs an import, and says what has come of it: in full for `import`, and briefly for `setup`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from hydra_budgeter import agents
from hydra_budgeter.catchup import listed
from hydra_budgeter.catchup.attribution import LogSource
from hydra_budgeter.catchup.unimported import all_logs, size_of, unimported
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.ledger.rows import GUESSED, Unpriced
from hydra_budgeter.core.money import spell
from hydra_budgeter.core.wording.gap_wording import how_to_price, uncounted
from hydra_budgeter.core.wording.text import clipped, counted, inert
from hydra_budgeter.home import Home
from hydra_budgeter.report.unreadable import named
from hydra_budgeter.setup.steps import Remarks, ToDo

if TYPE_CHECKING:
    from hydra_budgeter.catchup.importing import Imported

_NOTHING_NEW = "nothing new."
_SHOWN_MODELS = 10
_SHOWN_UNREADABLE = 25


def import_all(home: Home) -> None:
    logs, passed_over = all_logs(home)
    for problem in listed.problems(home):
        _warn(problem.text)
    if not logs:
        print(f"Found no {'readable ' if passed_over else ''}log of {', '.join(agents.names())}.")
        _name_unreadable(passed_over)
        return
    rules, results, unreadable = _read(home, logs)
    with_logs = {source.agent.name for source in logs}
    for agent in (each for each in agents.every() if each.name in with_logs):
        result = results.get(agent.name)
        print(f"{agent.title}: {_summary(result, rules) if result else _NOTHING_NEW}")
        for remark in _about_prices(result, rules) if result else ():
            _warn(remark)
    _name_unreadable(passed_over | unreadable)
    if any(each.micro_cents for each in results.values()):
        print(_about_limits(results, rules))
    print("See where it went: `budgeter usage --by project`, or by source, agent or model.")


def import_past(home: Home, is_dry: bool) -> Remarks:
    """The last step of `setup`. Ctrl-C ends only this step."""
    if is_dry:
        yield "Would import the agents' past spend into the reports. It counts toward no limit."
        return
    try:
        yield from _import_past(home)
    except KeyboardInterrupt:
        yield "Stopped the import. What it has read so far is saved."
        yield ToDo("To finish the import, run `budgeter import`.")


def _import_past(home: Home) -> Remarks:
    logs, passed_over = all_logs(home)
    # A log has a start where its folder has hooks or is in LOGS, and only what came later counts
    # in budgets. Another log's calls would count from the ledger's start, which may be long ago.
    logs = [each for each in logs if each.since_ms]
    rules, results, unreadable = _read(home, logs)
    if micro_cents := sum(each.micro_cents for each in results.values()):
        sessions = counted(sum(each.sessions for each in results.values()), "session")
        amount = spell(micro_cents, rules.currency)
        yield f"Imported {amount} of past spend, from {sessions}. `budgeter usage` shows it."
        yield _about_limits(results, rules)
    else:
        yield "Found no past spend to import."
    if passed_over or unreadable or any(each.unpriced for each in results.values()):
        yield ToDo("Some of the past could not be read or priced. `budgeter import` says why.")


def _read(home: Home, logs: list[LogSource]) -> "tuple[Rules, dict[str, Imported], dict[str, str]]":
    """Gives the rules, each agent's result, and the files that can't be read with the reasons.

    The importer and the settings are slow to load, so that is done only if a log has to be read.
    """
    if not (logs := unimported(home, logs)):
        return Rules(), {}, {}
    import asyncio

    from hydra_budgeter.catchup.importing import Importer
    from hydra_budgeter.report.status import rules_here

    rules = rules_here(home)
    with _progress_bar(logs) as advance:
        importer = Importer(home, rules, advance)
        unreadable = asyncio.run(importer.run(logs))
    return rules, importer.results, unreadable


@contextmanager
def _progress_bar(logs: list[LogSource]) -> Iterator[Callable[[int], None]]:
    if not sys.stderr.isatty():
        yield lambda size: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as progress:
        label = f"Importing {counted(len(logs), 'log')} (Ctrl-C stops it)"
        task = progress.add_task(label, total=sum(map(size_of, logs)))
        yield lambda size: progress.advance(task, size)


def _about_limits(results: "dict[str, Imported]", rules: Rules) -> str:
    if recent := sum(each.toward_budgets_micro_cents for each in results.values()):
        return (
            f"{spell(recent, rules.currency)} of this was spent after you set the budgeter up. "
            "Only that counts toward your limits, in the period in which it was spent."
        )
    return "None of this counts toward your limits."


def _warn(text: str) -> None:
    print(f"budgeter: {inert(text)}", file=sys.stderr)


def _name_unreadable(unreadable: dict[str, str]) -> None:
    for line in named(unreadable, _SHOWN_UNREADABLE):
        _warn(line)
    if unreadable:
        _warn("Fix what can't be read, and import again.")


def _summary(result: "Imported", rules: Rules) -> str:
    amount = spell(result.micro_cents, rules.currency)
    calls, sessions = counted(result.calls, "call"), counted(result.sessions, "session")
    text = f"{amount}, from {calls} in {sessions}."
    if not (result.calls or result.micro_cents):
        text = _NOTHING_NEW
    if result.counted_elsewhere:
        text += f" The cost of {counted(result.counted_elsewhere, 'session')} is already counted."
    if result.unmetered:
        text += f" UNMETERED leaves out {counted(result.unmetered, 'session')}."
    return text


def _about_prices(result: "Imported", rules: Rules) -> Iterator[str]:
    for model, calls in result.unpriced.most_common(_SHOWN_MODELS):
        name = model or "unknown"
        yield (
            f'Left out {counted(calls, "call")} of "{clipped(name)}", which has no price. '
            f"{how_to_price(name, rules)} Then import again."
        )
    for model in sorted(result.guessed)[:_SHOWN_MODELS]:
        yield uncounted(Unpriced("", model, cause=GUESSED), rules).text
