"""One budget in words, for `status` and its live view."""

from collections.abc import Iterator

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.limits import left
from hydra_budgeter.core.budgets.rules import TOTAL, Budget, Rules
from hydra_budgeter.core.budgets.standing import Standing
from hydra_budgeter.core.budgets.windows import quota_name
from hydra_budgeter.core.money import spell
from hydra_budgeter.core.periods import QUARTER_MS
from hydra_budgeter.core.wording import amounts, budget_wording, limit_wording
from hydra_budgeter.core.wording.text import clipped, counted
from hydra_budgeter.report.nearest import share, span_of, state
from hydra_budgeter.report.status import Status

BAR_WIDTH = 20
SHOWN_MEMBERS = 30
_MARKS = {"ok": "", "soft": "  SOFT LIMIT", "hard": "  HARD LIMIT"}


def with_bars(status: Status) -> list[Standing]:
    """The budgets that are shown in full. The others have `quiet_lines`."""
    return [each for each in status.budgets if not _is_quiet(each.account.budget)]


def quiet_lines(status: Status) -> Iterator[str]:
    for account in (standing.account for standing in status.budgets):
        budget, rules = account.budget, status.rules
        if not _is_quiet(budget):
            continue
        if budget.scope.ends_with_turn:
            text = _cap(account, status)
        else:
            spent = amounts.spent(account, rules)
            when = limit_wording.lately(budget).strip() or span_of(budget)
            text = f"All spend {when}: {spent}, with no limit."
        yield f"{text} It {coverage(budget)}." if coverage(budget) else text


def _is_quiet(budget: Budget) -> bool:
    """A cap on each turn has no total to show, and a top level without limits has only that."""
    is_only_a_sum = not (budget.has_limit or budget.per or budget.is_shared or budget.quota)
    return budget.scope.ends_with_turn or (budget.name == TOTAL and is_only_a_sum)


def _cap(account: Account, status: Status) -> str:
    budget, rules = account.budget, status.rules
    limits = {"gets a warning": budget.soft_micro_cents, "is cut off": account.hard_micro_cents}
    what = " and ".join(
        f"{verb} at {amounts.limit(micro_cents, account, rules)}"
        for verb, micro_cents in limits.items()
        if micro_cents is not None
    )
    name = "" if rules.is_nameless(budget.name) else f' (budget "{budget.name}")'
    lead = "After the pause, a turn" if status.is_paused(budget) else "A single turn"
    return f"{lead} {what or 'has no limit'}{name}."


def label(budget: Budget, rules: Rules) -> str:
    return span_of(budget) if rules.is_nameless(budget.name) else budget.name


def coverage(budget: Budget) -> str:
    """Empty if it covers every session."""
    selected = budget_wording.sessions(budget.selection)
    return selected and f"counts spend {selected}"


def bar(account: Account, width: int = BAR_WIDTH) -> str:
    filled = int(min(1, share(account)) * width)
    return "█" * filled + "░" * (width - filled)


def figures(account: Account, status: Status) -> str:
    budget, rules = account.budget, status.rules
    verb, unit = "used" if budget.quota else "spent", budget.unit(rules.currency)
    text, hard = f"{amounts.spent(account, rules)} {verb}", account.hard_micro_cents
    if hard is not None:
        remaining = spell(left(hard, account.spent_micro_cents), unit)
        text += f" of {spell(hard, unit)}, {remaining} left"
    is_paused = status.is_paused(budget) and budget.has_limit
    return text + ("  PAUSED" if is_paused else _MARKS[state(account)])


def details(standing: Standing, status: Status, columns: int | None) -> list[str]:
    account, budget, rules = standing.account, standing.account.budget, status.rules
    lines = [coverage(budget), ", ".join(_terms(account, rules)), reopening_of(account, rules)]
    if budget.quota and not standing.fullest:
        lines.append("no agent has reported this quota yet, so it binds none")
    lines.append(_pace(standing, status))
    if budget.scope.is_per_member:
        lines.append(f"for each member (this is {clipped(account.key.scope)}'s)")
    elif budget.per:
        lines += _fullest(standing, status, columns)
    for agent in status.unbound.get(budget.name, ()):
        lines.append(f"  {clipped(agent)}: reports no quota, so it is not bound")
    if budget.is_shared:
        lines += _members(budget, status.team.members.get(budget.name, {}), rules)
    return [line for line in lines if line]


def _terms(account: Account, rules: Rules) -> Iterator[str]:
    budget = account.budget
    if budget.quota:
        yield f"a share of the {quota_name(budget.quota)}"
    elif budget.turns is None:
        yield counted(account.turns, "turn") + limit_wording.lately(budget)
    if budget.turns is not None:
        yield f"{account.turns} of {counted(budget.turns, 'turn')}{limit_wording.lately(budget)}"
    if budget.soft_micro_cents is not None:
        yield f"warns at {amounts.limit(budget.soft_micro_cents, account, rules)}"
    for micro_cents, what in (
        (account.held_micro_cents, "held for running turns"),
        (account.granted_micro_cents, "of the limit is granted"),
        (account.estimated_micro_cents, "of the spend is estimated"),
    ):
        if micro_cents:
            yield f"{amounts.limit(micro_cents, account, rules)} {what}"


def reopening_of(account: Account, rules: Rules) -> str:
    """Says when the account reopens. Empty if it never does, or if it is rolling and has room."""
    if (reopens_ms := account.reopens_ms) is None:
        return ""
    verb = "has room again" if account.budget.rolling_ms else "starts again"
    return f"{verb} at {limit_wording.moment_in(account, reopens_ms, rules)}"


def _pace(standing: Standing, status: Status) -> str:
    account, rules = standing.account, status.rules
    since_ms = standing.since_ms
    # An average over the first minutes would be noise.
    if not standing.burn_micro_cents_per_hour or status.at_ms - since_ms < QUARTER_MS:
        return ""
    rate = amounts.limit(standing.burn_micro_cents_per_hour, account, rules)
    text = f"{rate} an hour on average since {limit_wording.moment(since_ms, rules)}"
    if standing.limit_at_ms and standing.forecast_micro_cents is not None:
        text += f", which reaches the limit at {limit_wording.moment(standing.limit_at_ms, rules)}"
    return text


def _fullest(standing: Standing, status: Status, columns: int | None) -> Iterator[str]:
    budget = standing.account.budget
    yield f"for each {budget.per}" + ("; the bar is the first of these:" * bool(standing.fullest))
    for each in standing.fullest:
        spent = amounts.spent(each, status.rules)
        turns = f", {counted(each.turns, 'turn')}" if budget.turns is not None else ""
        flag = " (at the limit)" if status.is_closed(each) else ""
        if session := each.key.session:
            yield status.names[session].within(columns, "  ", f": {spent}{turns}{flag}")
        else:
            yield f"  {clipped(each.key.scope)}: {spent}{turns}{flag}"


def _members(budget: Budget, parts: dict[str, int], rules: Rules) -> list[str]:
    currency = budget.unit(rules.currency)
    total = f", {spell(sum(parts.values()), currency)} in all:" if parts else ""
    relation = "in the policy of" if budget.is_of_policy else "shared by"
    lines = [f"{relation} team {rules.team}{total}"]
    for member, spent in list(parts.items())[:SHOWN_MEMBERS]:
        lines.append(f"  {clipped(member)}: {spell(spent, currency)}")
    if len(parts) > SHOWN_MEMBERS:
        lines.append(f"  and {len(parts) - SHOWN_MEMBERS} more, in `status --json`")
    return lines
