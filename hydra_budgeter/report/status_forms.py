"""A status as text, as one line and as JSON."""

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.limits import left
from hydra_budgeter.core.budgets.rules import Budget, Rules
from hydra_budgeter.core.budgets.standing import Standing
from hydra_budgeter.core.ledger.rows import Pause
from hydra_budgeter.core.money import optional_units, spell, units
from hydra_budgeter.core.periods import MINUTE_MS, duration, iso, local
from hydra_budgeter.core.wording import gap_wording, limit_wording
from hydra_budgeter.core.wording.text import clipped, inert
from hydra_budgeter.report.events import Event, Repeats
from hydra_budgeter.report.status import Status, WaitingPrompt

BAR_WIDTH = 20
SHOWN_MEMBERS = 30
_BEHIND = "An earlier prompt goes first."
HOW_COUNTED = {
    "calls": "counted call by call, from its own log",
    "reported": "counted by the cost that it reports",
    "estimated": "counted by estimates, which miss subagents and thinking",
    "unmetered": "unmetered",
    "no": "NOT counted",
}


def as_json(status: Status) -> dict[str, object]:
    return {
        "running": status.is_connected,
        "wrapOnly": status.is_wrap_only,
        "hooks": status.hooked,
        "pause": _pause_json(status),
        "currency": status.rules.currency,
        "budgets": [_budget_json(standing, status) for standing in status.budgets],
        "otherCurrencies": {code: units(each) for code, each in status.other_currencies.items()},
        "waiting": [_waiting_json(each) for each in status.waiting],
        "problems": problems(status),
        "unpriced": [{"agent": each.agent, "model": each.model} for each in status.unpriced],
        "guessed": [{"agent": each.agent, "model": each.model} for each in status.guessed],
        "agents": [{"name": each.agent, "counted": each.counted} for each in status.agents],
        "events": [event.as_json() | {"count": each.count} for event, each in status.events],
    }


def as_line(status: Status) -> str:
    """Shows only the budget that is nearest its limit."""
    accounts = [standing.account for standing in status.budgets]
    shared = [each for each in accounts if not each.budget.scope.is_per_session] or accounts
    account = max(shared, key=lambda each: (status.is_closed(each), _share(each)))
    limit = _limit(account)
    figure = limit_wording.spent(account, status.rules)
    if account.is_out_of_turns or (limit is None and account.budget.turns is not None):
        figure = f"{account.turns}/{account.budget.turns} turns"
    elif limit is not None:
        figure += f"/{limit_wording.limit(limit, account, status.rules)}"
    words = []
    if not status.is_guarded:
        words.append("unguarded")
    elif status.guard_fault:
        words.append("unsaved")
    if len(accounts) > 1:
        words.append(account.budget.name)
    words.append(figure)
    if status.settings_error:
        words.append("bad settings")
    elif state(account) != "ok" and not status.is_paused(account.budget):
        words.append(state(account))
    if status.pause:
        paused = f"paused {_time_left(status.pause, status.at_ms)}"
        words.append(paused if status.is_paused(account.budget) else f"(own limits {paused})")
    if status.waiting:
        words.append(f"({len(status.waiting)} waiting)")
    return " ".join(words)


def as_text(status: Status) -> str:
    rules = status.rules
    lines = [guard_line(status)]
    if status.hooked and not status.is_wrap_only:
        lines.append(f"In a terminal: {_hooks(status)}")
    if status.wraps:
        lines.append(f"Wrapped agents running: {status.wraps}")
    if status.pause:
        lines += ["", *pause_lines(status.pause, status)]
    width = max(len(standing.account.budget.name) for standing in status.budgets)
    for standing in status.budgets:
        account = standing.account
        lines += ["", f"{account.budget.name:{width}}  {bar(account)}  {figures(account, status)}"]
        details = _details(standing, status)
        for agent in status.unbound.get(account.budget.name, ()):
            details.append(f"  {clipped(agent)}: reports no quota, so it is not bound")
        if account.budget.is_shared:
            parts = status.team.members.get(account.budget.name, {})
            details += _members(account.budget, parts, rules)
        lines += [f"{'':{width}}  {detail}" for detail in details]
    if status.waiting:
        lines += ["", "Waiting prompts:", *(f"  {line}" for line in waiting_lines(status))]
    if status.agents:
        lines += ["", "Agents:"]
    for agent, counted, gap in status.agents:
        lines.append(f"  {clipped(agent)}: {HOW_COUNTED.get(counted, inert(counted))}")
        if gap and gap not in status.unpriced:
            lines.append(f"      {inert(gap_wording.uncounted(gap, rules).text)}")
    notes = [
        f"Not counted, as it is not in {rules.currency}: {spell(each, inert(code), as_code=True)}"
        for code, each in status.other_currencies.items()
    ]
    notes += [f"Problem: {inert(text)}" for text in problems(status)]
    if notes:
        lines += ["", *notes]
    if status.events:
        lines += ["", "Recent events (`budgeter log` has them all):"]
    for event, repeats in status.events:
        lines += [f"  {line}" for line in event_lines(event, repeats, rules)]
    return "\n".join(lines)


def pause_lines(pause: Pause, status: Status) -> list[str]:
    until = limit_wording.moment(pause.until_ms, status.rules)
    lines = [
        f"The limits are paused until {until} ({_time_left(pause, status.at_ms)} left).",
        "Spend is still counted. To end the pause now: budgeter pause --end",
    ]
    if status.rules.has_shared_budget:
        lines.append("The team's budgets are not paused.")
    return lines


def _time_left(pause: Pause, at_ms: int) -> str:
    """It is rounded up to the minute."""
    return duration(max(1, -((at_ms - pause.until_ms) // MINUTE_MS)) * MINUTE_MS)


def _pause_json(status: Status) -> dict[str, str] | None:
    pause = status.pause
    return {"since": iso(pause.at_ms), "until": iso(pause.until_ms)} if pause else None


def event_lines(event: Event, repeats: Repeats, rules: Rules) -> list[str]:
    remark = ""
    if repeats.count > 1:
        since = local(repeats.first_ms, rules.zone).strftime("%H:%M")
        where = f" in {len(repeats.sessions)} sessions" if len(repeats.sessions) > 1 else ""
        remark = f"{repeats.count} times{where} since {since}, last:"
    return event.as_lines(rules.zone, remark)


def waiting_lines(status: Status) -> list[str]:
    lines = []
    for position, session, title in status.waiting:
        times = (position.since_ms, position.until_ms)
        since, until = (local(each, status.rules.zone).strftime("%H:%M:%S") for each in times)
        span = f"since {since}, until {until} at most" if position.reason else f"since {since}"
        lines.append(inert("  ".join(filter(None, (session.id, clipped(title), span)))))
        lines.append(f"    {inert(position.reason) or _BEHIND}")
    return lines


def _waiting_json(waiting: WaitingPrompt) -> dict[str, object]:
    position = waiting.position
    return {
        "session": waiting.session.id,
        "title": waiting.title or None,
        "since": iso(position.since_ms),
        "until": iso(position.until_ms) if position.reason else None,
        "budgets": list(dict.fromkeys(account.budget for account in position.accounts)),
        "reason": position.reason or _BEHIND,
    }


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


def guard_line(status: Status) -> str:
    if status.is_connected:
        return "Guard: connected to hydra"
    if status.is_wrap_only and status.hooked:
        return f"Guard: `budgeter wrap`, and {_hooks(status)}"
    if status.is_wrap_only:
        return "Guard: `budgeter wrap`, for each agent that is started through it"
    state = "not working" if status.guard_fault else "not connected"
    return f"Guard: {state}, so hydra's sessions are unguarded. Run `budgeter doctor`."


def _hooks(status: Status) -> str:
    return f"hooks for {', '.join(status.hooked)} (`budgeter doctor` says if they run)"


def problems(status: Status) -> list[str]:
    gaps = (*status.unpriced, *status.guessed)
    unpriced = dict.fromkeys(gap_wording.uncounted(each, status.rules) for each in gaps)
    found = filter(None, (status.guard_fault, *status.problems, *unpriced))
    texts = [problem.text for problem in found]
    return [status.settings_error, *texts] if status.settings_error else texts


def _limit(account: Account) -> int | None:
    hard = account.hard_micro_cents
    return account.budget.soft_micro_cents if hard is None else hard


def _share(account: Account) -> float:
    pairs = (account.spent_micro_cents, _limit(account)), (account.turns, account.budget.turns)
    return max((used / cap if cap else 1 for used, cap in pairs if cap is not None), default=0)


def state(account: Account) -> str:
    return "hard" if account.is_exhausted else account.level


def bar(account: Account, width: int = BAR_WIDTH) -> str:
    filled = int(min(1, _share(account)) * width)
    return "█" * filled + "░" * (width - filled)


def figures(account: Account, status: Status) -> str:
    rules = status.rules
    verb, unit = "used" if account.budget.quota else "spent", account.budget.unit(rules.currency)
    text, hard = f"{limit_wording.spent(account, rules)} {verb}", account.hard_micro_cents
    if hard is not None:
        remaining = spell(left(hard, account.spent_micro_cents), unit)
        text += f" of {spell(hard, unit)}, {remaining} left"
    if status.is_paused(account.budget) and account.budget.has_limit:
        return f"{text}  PAUSED"
    return text + {"ok": "", "soft": "  SOFT LIMIT", "hard": "  HARD LIMIT"}[state(account)]


def _details(standing: Standing, status: Status) -> list[str]:
    account, budget, rules = standing.account, standing.account.budget, status.rules
    currency, parts = budget.unit(rules.currency), []
    if budget.quota:
        parts.append(f"a share of the {limit_wording.quota_name(budget.quota)}")
    if budget.rolling_ms:
        parts.append(limit_wording.lately(budget).strip())
    if budget.soft_micro_cents is not None:
        parts.append(f"soft {spell(budget.soft_micro_cents, currency)}")
    if budget.turns is not None:
        parts.append(f"{account.turns} of {budget.turns} turns")
    elif not (budget.scope.ends_with_turn or budget.quota):
        parts.append(f"{account.turns} turn(s)")
    for word, micro_cents in (
        ("held", account.held_micro_cents),
        ("granted", account.granted_micro_cents),
        ("estimated", account.estimated_micro_cents),
    ):
        if micro_cents:
            parts.append(f"{spell(micro_cents, currency)} {word}")
    if budget.per:
        own = f" (this is {account.key.scope}'s)" if budget.scope.is_per_member else ""
        parts.append(f"for each {budget.per}{own}")
    details = [", ".join(parts)]
    if budget.quota and not standing.fullest:
        details.append("no agent has reported this quota yet, so it binds none")
    if reopening := reopening_of(account, rules):
        details.append(reopening)
    if standing.burn_micro_cents_per_hour:
        timing = f"{spell(standing.burn_micro_cents_per_hour, currency)} an hour"
        if standing.limit_at_ms and standing.forecast_micro_cents is not None:
            when = limit_wording.moment(standing.limit_at_ms, rules)
            timing += f", which reaches the limit at {when}"
        details.append(timing)
    for each in () if budget.scope.is_per_member else standing.fullest:
        turns = f", {each.turns} turn(s)" if budget.turns is not None else ""
        flag = " (at the limit)" if status.is_closed(each) else ""
        details.append(
            f"  {clipped(each.key.scope)}: {limit_wording.spent(each, rules)}{turns}{flag}"
        )
    return details


def reopening_of(account: Account, rules: Rules) -> str:
    """Says when the account reopens. Empty if it never does, or if it is rolling and has room."""
    if (reopens_ms := account.reopens_ms) is None:
        return ""
    verb = "has room again" if account.budget.rolling_ms else "starts again"
    return f"{verb} at {limit_wording.moment_in(account, reopens_ms, rules)}"


def _account_json(account: Account) -> dict[str, object]:
    hard, spent = account.hard_micro_cents, account.spent_micro_cents
    reopens_ms = account.reopens_ms
    return {
        "spent": units(spent),
        "soft": optional_units(account.budget.soft_micro_cents),
        "hard": optional_units(hard),
        "remaining": None if hard is None else units(left(hard, spent)),
        "state": state(account),
        "estimated": units(account.estimated_micro_cents),
        "held": units(account.held_micro_cents),
        "turns": account.turns,
        "granted": units(account.granted_micro_cents),
        "resetsAt": iso(reopens_ms + account.ahead_ms) if reopens_ms else None,
    }


def _budget_json(standing: Standing, status: Status) -> dict[str, object]:
    account = standing.account
    return {
        "name": account.budget.name,
        **_account_json(account),
        "paused": status.is_paused(account.budget),
        "turnLimit": account.budget.turns,
        "period": account.budget.period,
        "starts": limit_wording.start_of(account.budget) or None,
        "windowSeconds": account.budget.rolling_ms // 1000 if account.budget.rolling_ms else None,
        "quota": account.budget.quota,
        "unbound": status.unbound.get(account.budget.name, []),
        "burnPerHour": optional_units(standing.burn_micro_cents_per_hour),
        "limitAt": iso(standing.limit_at_ms) if standing.limit_at_ms else None,
        "per": account.budget.per,
        "shared": account.budget.is_shared,
        "policy": account.budget.is_of_policy,
        "currency": account.budget.unit(status.rules.currency),
        "members": [
            {"name": member, "spent": units(spent)}
            for member, spent in status.team.members.get(account.budget.name, {}).items()
        ],
        "accounts": [{"scope": each.key.scope, **_account_json(each)} for each in standing.fullest],
    }
