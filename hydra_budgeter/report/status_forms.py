"""A status as text, as one line and as JSON."""

from collections.abc import Iterator

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.limits import left
from hydra_budgeter.core.budgets.rules import TOTAL
from hydra_budgeter.core.budgets.standing import Standing
from hydra_budgeter.core.ledger.rows import Pause
from hydra_budgeter.core.money import optional_units, spell, units
from hydra_budgeter.core.periods import MINUTE_MS, duration, iso, local
from hydra_budgeter.core.wording import gap_wording, limit_wording
from hydra_budgeter.core.wording.text import clipped, inert
from hydra_budgeter.report import budget_text
from hydra_budgeter.report.events import Event, Repeats
from hydra_budgeter.report.nearest import fraction, nearest, state
from hydra_budgeter.report.status import Status, WaitingPrompt
from hydra_budgeter.report.stops import stop_lines

_UNHOOKED = "not guarded, as it has no hooks. `budgeter setup --terminal` adds them."
_BEHIND = "An earlier prompt goes first."
_INDENT = "  "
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
        "unhooked": status.unhooked,
        "stopped": [each.as_json() for each in status.stops.described],
        "stoppedCount": len(status.stops.all),
        "events": [event.as_json() | {"count": each.count} for event, each in status.events],
    }


def as_line(status: Status) -> str:
    """Shows only the budget that is nearest its limit."""
    accounts, rules = [standing.account for standing in status.budgets], status.rules
    # A ban on some sessions is always at its limit, and would hide the budget that is in use.
    usual = [each for each in accounts if not (each.budget.is_ban and any(each.budget.selection))]
    common = [each for each in usual if not each.budget.scope.is_per_session] or accounts
    account = nearest([each for each in common if status.is_closed(each)] or common)
    budget, words = account.budget, []
    if not status.is_guarded:
        words.append("unguarded")
    elif status.guard_fault:
        words.append("unsaved")
    is_one_of_several = rules.sole_budget is None or budget.name != TOTAL
    if len(accounts) > 1 and is_one_of_several:
        words.append(budget.name)
    words.append(fraction(account, rules))
    if status.settings_error:
        words.append("bad settings")
    elif state(account) != "ok" and not status.is_paused(budget):
        words.append(state(account))
    if status.pause:
        paused = f"paused {_time_left(status.pause, status.at_ms)}"
        words.append(paused if status.is_paused(budget) else f"(own limits {paused})")
    if status.waiting:
        words.append(f"({len(status.waiting)} waiting)")
    return " ".join(words)


def as_text(status: Status, columns: int | None = None) -> str:
    """`columns` is the terminal's width, if the text is for one."""
    rules, in_section = status.rules, columns and columns - len(_INDENT)
    notes = [
        f"Not counted, as it is not in {rules.currency}: {spell(each, inert(code), as_code=True)}"
        for code, each in status.other_currencies.items()
    ]
    events = [
        line
        for event, repeats in status.events
        if repeats.count > 1 or not status.stops.tell_of(event.incident)
        for line in event_lines(event, repeats, status, in_section)
    ]
    paragraphs = [
        stop_lines(status.stops, status.names, rules, status.pause is not None, columns),
        _guard_lines(status),
        pause_lines(status.pause, status) if status.pause else [],
        *_budget_paragraphs(status, columns),
        list(budget_text.quiet_lines(status)),
        _section("Waiting prompts:", waiting_lines(status, in_section)),
        _section("Agents:", _agent_lines(status)),
        notes + [f"Problem: {inert(text)}" for text in problems(status)],
        _section("Recent events (`budgeter log` has them all):", events),
    ]
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


def _section(heading: str, lines: list[str]) -> list[str]:
    return [heading, *(_INDENT + line for line in lines)] if lines else []


def guard_line(status: Status) -> str:
    """It names only the front ends that this user has."""
    if status.is_connected:
        return "Guard: connected to hydra"
    if status.is_wrap_only:
        wrap = "`budgeter wrap`, for each agent that is started through it"
        return f"Guard: {', and '.join(filter(None, (_hooks(status), wrap * status.has_wrapped)))}"
    if status.is_set_up_for_hydra:
        fault = "not working" if status.guard_fault else "not connected"
        return f"Guard: {fault}, so hydra's sessions are unguarded. Run `budgeter doctor`."
    if status.hooked or status.has_wrapped:
        return "Guard: not set up for hydra, so its sessions are unguarded. Run `budgeter setup`."
    return "Guard: not set up, so your agents are unguarded. Run `budgeter setup`."


def _guard_lines(status: Status) -> list[str]:
    lines = [guard_line(status)]
    if status.hooked and not status.is_wrap_only:
        lines.append(f"In a terminal: {_hooks(status)}")
    if status.wraps:
        lines.append(f"Wrapped agents running: {status.wraps}")
    return lines


def _hooks(status: Status) -> str:
    names = ", ".join(status.hooked)
    return names and f"hooks for {names} (`budgeter doctor` says if they run)"


def _budget_paragraphs(status: Status, columns: int | None) -> Iterator[list[str]]:
    standings = budget_text.with_bars(status)
    labels = [budget_text.label(each.account.budget, status.rules) for each in standings]
    width = max(map(len, labels), default=0)
    for label, standing in zip(labels, standings, strict=True):
        account = standing.account
        first = (
            f"{label:{width}}  {budget_text.bar(account)}  {budget_text.figures(account, status)}"
        )
        details = budget_text.details(standing, status, columns and columns - width - 2)
        yield [first, *(f"{'':{width}}  {line}" for line in details)]


def _agent_lines(status: Status) -> list[str]:
    lines = []
    for agent, counted, gap in status.agents:
        how = _UNHOOKED if agent in status.unhooked else HOW_COUNTED.get(counted, inert(counted))
        lines.append(f"{clipped(agent)}: {how}")
        if gap and gap not in status.unpriced:
            lines.append(f"    {inert(gap_wording.uncounted(gap, status.rules).text)}")
    return lines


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


def event_lines(event: Event, repeats: Repeats, status: Status, columns: int | None) -> list[str]:
    remark, zone = "", status.rules.zone
    if repeats.count > 1:
        since = local(repeats.first_ms, zone).strftime("%H:%M")
        where = f" in {len(repeats.sessions)} sessions" if len(repeats.sessions) > 1 else ""
        remark = f"{repeats.count} times{where} since {since}, last:"
    return event.as_lines(status.names, zone, columns, remark)


def waiting_lines(status: Status, columns: int | None) -> list[str]:
    lines = []
    for position, named in status.waiting:
        times = (position.since_ms, position.until_ms)
        since, until = (local(each, status.rules.zone).strftime("%H:%M:%S") for each in times)
        span = f"since {since}, until {until} at most" if position.reason else f"since {since}"
        lines.append(status.names[named.session].within(columns, after=f"  {span}"))
        lines.append(f"    {inert(position.reason) or _BEHIND}")
    return lines


def _waiting_json(waiting: WaitingPrompt) -> dict[str, object]:
    position = waiting.position
    return {
        "session": waiting.named.session.id,
        "title": waiting.named.title or None,
        "since": iso(position.since_ms),
        "until": iso(position.until_ms) if position.reason else None,
        "budgets": list(dict.fromkeys(account.budget for account in position.accounts)),
        "reason": position.reason or _BEHIND,
    }


def problems(status: Status) -> list[str]:
    gaps = (*status.unpriced, *status.guessed)
    unpriced = dict.fromkeys(gap_wording.uncounted(each, status.rules) for each in gaps)
    found = filter(None, (status.guard_fault, *status.problems, *unpriced))
    texts = [problem.text for problem in found]
    return [status.settings_error, *texts] if status.settings_error else texts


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
