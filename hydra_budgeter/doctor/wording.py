"""The verdict in words, and the findings that follow from it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from hydra_budgeter import agents
from hydra_budgeter.core.budgets.rules import Budget, Rules
from hydra_budgeter.core.identity import HYDRA, TERMINAL, WRAPPED, SpendLabels
from hydra_budgeter.core.wording.limit_wording import paused_until
from hydra_budgeter.core.wording.text import clipped, counted
from hydra_budgeter.doctor.findings import FAIL, WARN, Finding
from hydra_budgeter.doctor.verdict import Gap, Route, State
from hydra_budgeter.report.status import Status
from hydra_budgeter.setup.limit_phrases import hard_limit, listed

_SOURCES = {HYDRA: "under hydra", WRAPPED: "through `budgeter wrap`", TERMINAL: "in a terminal"}
_FIXES = {
    Gap.NO_BUDGET: "set a limit, as with `budgeter set hard 20`, "
    "and check that no AGENT, DIR or PROJECT leaves this out.",
    Gap.NO_QUOTA: "set HARD to an amount of money, or set TURNS.",
    Gap.UNCOUNTED: "see `budgeter status`, or set TURNS.",
}


def headline(routes: Sequence[Route], failures: int, folder: Path) -> str:
    states = {route.state for route in routes}
    failed = f"{counted(failures, 'check')} failed. " if failures else ""
    if not states & {State.PROTECTED, State.NOT_CONFIRMED}:
        return f"{failed}You are not protected in {folder}{':' if routes else '.'}"
    if failures:
        return f"{failed}Until that is fixed, you have at most this protection in {folder}:"
    if states == {State.PROTECTED}:
        return f"You are protected in {folder}, as follows:"
    if State.PROTECTED in states:
        return f"You are only partly protected in {folder}:"
    return f"Your protection in {folder} is not confirmed:"


def about_pause(status: Status) -> str:
    """Empty if there is none."""
    if status.pause is None:
        return ""
    until = paused_until(status.pause.until_ms, status.rules)
    return f"{until} To end the pause now, run `budgeter pause --end`."


def brief_rows(routes: Sequence[Route]) -> Iterator[tuple[str, str]]:
    """For the end of `setup`, when no hook has had a chance to fire."""
    fresh = [each._replace(gap=None) if each.gap is Gap.NOT_FIRED else each for each in routes]
    return _rows(fresh, lambda route: f"{route.gap.reason}." if route.gap else _allowance(route))


def full_rows(routes: Sequence[Route]) -> Iterator[tuple[str, str]]:
    return _rows(routes, _description)


def _rows(routes: Sequence[Route], describe: Callable[[Route], str]) -> Iterator[tuple[str, str]]:
    """Gives a label and a sentence for each group of routes that have the same verdict."""
    groups: dict[tuple[State, str, str], list[Route]] = {}
    for route in sorted(routes, key=lambda route: route.state.value):
        groups.setdefault((route.state, route.source, describe(route)), []).append(route)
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
    for route in routes:
        labels = SpendLabels(route.agent)
        budgets = route.rules.budgets if route.source == TERMINAL else ()
        has_quota = any(each.quota and each.selection.of_agents.covers(labels) for each in budgets)
        if has_quota and agents.named(route.agent).status_line and not route.has_status_line:
            text = f"{_names([route])} tells its quota only to a status line."
            yield Finding(WARN, text, "run `budgeter setup --statusline`.")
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
    if route.gap is None:
        return f"{_allowance(route)} {_stopping(route)}"
    if not route.limits:
        return f"{route.gap.reason}."
    if route.gap is Gap.PAUSED:
        return f"{route.gap.reason}. After the pause, they allow {_allowance(route)}"
    return f"{route.gap.reason}. The settings allow {_allowance(route)} {_stopping(route)}"


def _allowance(route: Route) -> str:
    return f"up to {_limits(route.limits, route.rules)}."


def _limits(budgets: Iterable[Budget], rules: Rules) -> str:
    return listed(hard_limit(budget, rules) for budget in budgets)


def _stopping(route: Route) -> str:
    stopping = route.stopping_limits
    if not stopping:
        return "A running turn is not stopped: only the next prompt is refused."
    if stopping == route.limits and all(budget.turns is None for budget in stopping):
        where = "at the limit" if len(stopping) == 1 else "at each limit"
    else:
        amounts = (budget._replace(turns=None) for budget in stopping)
        where = f"only at {_limits(amounts, route.rules)}"
    if route.is_only_reported:
        return "A running turn may pass the limit, as the agent's cost is known only when it ends."
    if route.source == TERMINAL:
        hooks = agents.named(route.agent).hooks
        if not hooks.gates_calls:
            return "A running turn can't be stopped: only the next prompt is refused."
        return f"A running turn is stopped {where}. {hooks.limit_of_stop}".strip()
    return f"A running turn is stopped {where}."
