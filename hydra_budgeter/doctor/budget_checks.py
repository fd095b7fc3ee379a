"""Checks that spend is counted, and that each budget selects something."""

import os
from collections.abc import Iterator

from hydra_budgeter import pricing
from hydra_budgeter.acp.shapes import list_at, text_at
from hydra_budgeter.agents import dialect_of
from hydra_budgeter.core.budgets.exclusions import included, selects, split_mark
from hydra_budgeter.core.budgets.rules import Rules, is_project_of, matches
from hydra_budgeter.core.money import DOLLARS, spell
from hydra_budgeter.core.periods import local
from hydra_budgeter.core.wording import gap_wording
from hydra_budgeter.core.wording.text import clipped, inert
from hydra_budgeter.doctor.findings import FAIL, OK, WARN, Finding
from hydra_budgeter.doctor.wording import rate_fix
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.records.config import json_in
from hydra_budgeter.report import status_forms
from hydra_budgeter.report.status import Status
from hydra_budgeter.store import sums
from hydra_budgeter.store.ledger_sync import look_up

STALE_PRICES_DAYS = 90


def price_list(home: Home, status: Status) -> Iterator[Finding]:
    if not (rules := status.rules).takes_dollars:
        return
    pricing.use(home)
    if (problem := pricing.load().problem) and problem not in status.problems:
        yield Finding(FAIL, *problem)
    yield from (Finding(WARN, *gap_wording.uncounted(gap, rules)) for gap in status.guessed)
    today = local(now_ms(), rules.zone).date()
    newest = pricing.newest_change(today)
    if (today - newest).days > STALE_PRICES_DAYS:
        yield Finding(
            WARN,
            f"The listed prices are over {STALE_PRICES_DAYS} days old: their last change is "
            f"from {newest}.",
            "run `budgeter price --update`.",
        )


def counting(status: Status) -> Iterator[Finding]:
    for agent, counted, gap in status.agents:
        if gap:
            yield Finding(FAIL, *gap_wording.uncounted(gap, status.rules))
        elif agent not in status.unhooked:
            how = status_forms.HOW_COUNTED.get(counted, counted)
            yield Finding(OK, f"The agent {clipped(agent)} is {how}.")
    for code, micro_cents in status.other_currencies.items():
        amount, own = spell(micro_cents, inert(code), as_code=True), status.rules.currency
        text = f"{amount} of spend counts toward no limit in {own}."
        if code != DOLLARS:
            yield Finding(WARN, text, "set CURRENCY to what the agents report.")
        elif status.rules.takes_dollars:
            yield Finding(WARN, f"{text} It was reported before RATE was set.")
        else:
            yield Finding(WARN, text, rate_fix(status.rules))
    for gap in status.unpriced:
        if all(gap != each.gap for each in status.agents):
            message = gap_wording.uncounted(gap, status.rules)
            yield Finding(WARN if dialect_of(gap.agent).reports_cost else FAIL, *message)


def limits(status: Status) -> Iterator[Finding]:
    for name, agents in status.unbound.items():
        for agent in agents:
            budget = "QUOTA" if status.rules.is_nameless(name) else f"[{name}]"
            text = f"{budget} doesn't bind the agent {clipped(agent)}, which reports no quota."
            yield Finding(WARN, text, "give it a budget in money or in TURNS.")
    if status.is_refusing and not status.settings_error:
        line = status_forms.as_line(status)
        yield Finding(WARN, f"A budget is at its limit: {line}", "see `budgeter status`.")


def selectors(home: Home, rules: Rules, in_use: set[str]) -> Iterator[Finding]:
    agents = _known_agents(home, in_use) if any(b.agents for b in rules.budgets) else set()
    projects = look_up(home, sums.projects) if any(b.projects for b in rules.budgets) else set()
    for budget in rules.budgets:
        label = "" if rules.is_nameless(budget.name) else f"[{budget.name}] "
        is_used = any(selects(budget.projects, each, is_project_of) for each in projects)
        if included(budget.projects) and not is_used:
            text = f"{label}PROJECT matches no project that has been used yet."
            yield Finding(WARN, text, "check it against `budgeter usage --by project`.")
        for _, folder in map(split_mark, budget.folders):
            if not os.path.isdir(folder):
                yield Finding(WARN, f"{label}DIR {folder} doesn't exist.", "check the path.")
        for _, glob in map(split_mark, budget.agents):
            if not any(matches(agent, [glob]) for agent in agents):
                known = ", ".join(sorted(agents)[:20]) or "none yet"
                text = f"{label}AGENT {glob} matches no known agent."
                yield Finding(WARN, text, f"check it against these: {known}.")


def _known_agents(home: Home, in_use: set[str]) -> set[str]:
    """Adds the agents that hydra offers, that have hooks, or that have spent through `wrap`."""
    offered = list_at(json_in(home.path / "registry.json"), "data", "agents")
    agents = {text_at(agent, "id") for agent in offered} | look_up(home, sums.agents)
    return (agents | in_use | {*home.hooked_agents}) - {""}
