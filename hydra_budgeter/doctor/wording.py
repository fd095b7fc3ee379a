"""The verdict in words, and the findings that follow from it."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from hydra_budgeter import agents
from hydra_budgeter.core.budgets.rules import Budget, Rules
from hydra_budgeter.core.identity import HYDRA, TERMINAL, WRAPPED
from hydra_budgeter.core.money import spell
from hydra_budgeter.core.periods import duration
from hydra_budgeter.core.wording.limit_wording import quota_name
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.doctor.findings import FAIL, WARN, Finding
from hydra_budgeter.doctor.verdict import Gap, Route, State

_SOURCES = {HYDRA: "under hydra", WRAPPED: "through `budgeter wrap`", TERMINAL: "in a terminal"}
_SCOPES = {"dir": "folder"}
_FIXES = {
    Gap.NO_BUDGET: "set HARD, or widen a budget's selectors.",
    Gap.NO_QUOTA: "set HARD in money, or TURNS.",
    Gap.UNCOUNTED: "see `budgeter status`, or set TURNS.",
}


def headline(routes: Sequence[Route], failures: int, folder: Path) -> str:
    states = {route.state for route in routes}
    failed = f"{failures} check(s) failed. " if failures else ""
    if not states & {State.PROTECTED, State.NOT_CONFIRMED}:
        return f"{failed}You are not protected in {folder}:"
    if failures:
        return f"{failed}Until that is fixed, you have at most this protection in {folder}:"
    if states == {State.PROTECTED}:
        return f"You are protected in {folder}, as follows:"
    if State.PROTECTED in states:
        return f"You are only partly protected in {folder}:"
    return f"Your protection in {folder} is not confirmed:"


def rows(routes: Sequence[Route]) -> Iterator[tuple[str, str]]:
    """Gives a label and a sentence for each group of routes that have the same verdict."""
    groups: dict[tuple[State, str, str], list[Route]] = {}
    for route in sorted(routes, key=lambda route: route.state.value):
        groups.setdefault((route.state, route.source, _description(route)), []).append(route)
    for (state, source, description), group in groups.items():
        label = state.name.lower().replace("_", " ")
        yield label, f"{_names(group)} {_SOURCES[source]}: {description}"


def findings(routes: Sequence[Route]) -> Iterator[Finding]:
    """Lists what is wrong with the limits. Another check reports a missing guard."""
    if lacking := [route for route in routes if route.lacks_rate]:
        rules = lacking[0].rules
        text = (
            f"{_names(lacking)} can't be counted: prices and costs are in US dollars, the budgets "
            f"are in {rules.currency}, and there is no RATE."
        )
        yield Finding(FAIL, text, rate_fix(rules))
    for gap, fix in _FIXES.items():
        if found := [route for route in routes if route.gap is gap]:
            yield Finding(FAIL, f"{_names(found)}: {gap.reason}.", fix)
    for route in routes:
        if route.unlimited_models:
            models = ", ".join(map(clipped, route.unlimited_models))
            text = (
                f"No hard limit applies to {_names([route])} {_SOURCES[route.source]} on {models}."
            )
            yield Finding(FAIL, text, "set HARD in a budget without MODEL.")
    if unmetered := [route for route in routes if route.gap is Gap.UNMETERED]:
        text = f"UNMETERED leaves {_names(unmetered)} without a hard limit."
        yield Finding(WARN, text, "for a subscription, set QUOTA or TURNS.")


def rate_fix(rules: Rules) -> str:
    return f"set RATE to what one US dollar is in {rules.currency}."


def _names(routes: Sequence[Route]) -> str:
    names = (
        agents.named(route.agent).title
        if route.source == TERMINAL
        else clipped(route.agent) or "Agents"
        for route in routes
    )
    return ", ".join(dict.fromkeys(names))


def _description(route: Route) -> str:
    limits = "; ".join(_limit(budget, route.rules) for budget in route.limits)
    if route.gap is None:
        return f"up to {limits}. {_stopping(route)}"
    if not limits:
        return f"{route.gap.reason}."
    return f"{route.gap.reason}. The settings allow up to {limits}. {_stopping(route)}"


def _limit(budget: Budget, rules: Rules) -> str:
    """Words a limit, such as `$5.00 or 20 prompt(s) a day for each project`."""
    amounts = []
    if budget.hard_micro_cents is not None:
        amounts.append(spell(budget.hard_micro_cents, budget.unit(rules.currency)))
    if budget.turns is not None:
        amounts.append(f"{budget.turns} prompt(s)")
    parts = [" or ".join(amounts), _window(budget)]
    if budget.per:
        parts.append(f"for each {_SCOPES.get(budget.per, budget.per)}")
    elif budget.is_shared:
        parts.append("for the whole team")
    if budget.models:
        parts.append(f"(only on {', '.join(budget.models)})")
    return " ".join(filter(None, parts))


def _window(budget: Budget) -> str:
    if budget.quota:
        return f"of the {quota_name(budget.quota)}"
    if budget.rolling_ms:
        return f"in any {duration(budget.rolling_ms)}"
    if budget.period:
        return "an hour" if budget.period == "hour" else f"a {budget.period}"
    return "" if budget.scope.is_per_session else "until a reset"


def _stopping(route: Route) -> str:
    stopping = route.stopping_limits
    if not stopping:
        return "A running turn is not stopped: only the next prompt is refused."
    if stopping == route.limits and all(budget.turns is None for budget in stopping):
        where = "at the limit" if len(stopping) == 1 else "at each limit"
    else:
        amounts = (_limit(budget._replace(turns=None), route.rules) for budget in stopping)
        where = f"only at {'; '.join(amounts)}"
    if route.is_only_reported:
        return "A running turn may pass the limit, as the agent's cost is known only when it ends."
    if route.source == TERMINAL:
        hooks = agents.named(route.agent).hooks
        if not hooks.gates_calls:
            return "A running turn can't be stopped: only the next prompt is refused."
        return f"A running turn is stopped {where}. {hooks.limit_of_stop}".strip()
    return f"A running turn is stopped {where}."
