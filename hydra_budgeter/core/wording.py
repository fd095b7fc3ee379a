"""What users are told. The texts for a plain `total` are the npm package's, to the letter."""

from shlex import quote

from hydra_budgeter.core.accounts import Account, Session
from hydra_budgeter.core.decisions import Refuse
from hydra_budgeter.core.facts import Unpriced
from hydra_budgeter.core.money import MICRO_CENTS, exact, spell, spell_limit
from hydra_budgeter.core.periods import local
from hydra_budgeter.core.rules import TOTAL, Rules
from hydra_budgeter.core.text import clipped, inert


def spent(account: Account, rules: Rules) -> str:
    mark = "~" if account.estimated_micro_cents else ""
    limit = account.hard_micro_cents or account.budget.soft_micro_cents
    return mark + spell(account.spent_micro_cents, rules.currency, beside=limit)


def moment(at_ms: int, rules: Rules) -> str:
    return local(at_ms, rules.zone).strftime("%Y-%m-%d %H:%M %Z")


def title(account: Account) -> str:
    scope = f" for {inert(account.key.scope)}" if account.key.scope else ""
    scope = {"session": " for this session", "turn": " for this turn"}.get(
        account.budget.per or "", scope
    )
    return f'Budget "{account.budget.name}"{scope}'


def soft_warning(account: Account, rules: Rules, session: Session) -> str:
    soft = spell_limit(account.budget.soft_micro_cents or 0, rules.currency)
    text = f"{spent(account, rules)} of {soft} soft"
    text = f"Spent {text}" if _is_plain(account) else f"{title(account)}: spent {text}"
    if account.hard_micro_cents is None:
        return f"{text}."
    text += f" (hard: {_hard(account, rules)}). Heads up — "
    if account.budget.per == "turn":
        return text + "the turn will be cut off at the hard limit."
    text += "prompts will be rejected at the hard limit."
    if _is_plain(account):
        return text
    if account.closes_ms:
        text += f" It starts again at {moment(account.closes_ms, rules)}."
    return f"{text} To raise it: {_lift(account, rules, session)}"


def hard_warning(account: Account, rules: Rules, session: Session) -> str:
    if _is_plain(account) and account.level == "hard":
        return (
            f"Spent {_over(account, rules)}. "
            "Further prompts will be rejected until the budget is reset."
        )
    if account.budget.per == "turn":
        return (
            f"{title(account)}: {_state(account, rules)}. "
            f"To raise it for every turn: {_grant(account, session)}"
        )
    return (
        f"{title(account)}: {_state(account, rules)}. Further prompts will be rejected. "
        f"{_way_out(account, rules, session)}"
    )


def refusal(account: Account, rules: Rules, session: Session) -> Refuse:
    if _is_plain(account) and account.level == "hard":
        message = (
            f"Budget exceeded: spent {_over(account, rules)}. "
            "Reset the budget or raise HYDRA_ACP_BUDGETER_HARD to continue."
        )
        lift = _lift(account, rules, session)
        return Refuse(message, f"{message} To lift it: {lift}", account)
    message = (
        f"{title(account)} exceeded: {_state(account, rules)}. {_way_out(account, rules, session)}"
    )
    return Refuse(message, message, account)


def refusal_for_holds(account: Account, rules: Rules, session: Session) -> Refuse:
    message = (
        f"{title(account)}: spent {spent(account, rules)} of {_hard(account, rules)}, and running "
        f"turns hold the rest ({spell(account.held_micro_cents, rules.currency)}). "
        f"Send this again when one ends, or make room: {_grant(account, session)}"
    )
    return Refuse(message, message, account)


def refusal_offline(account: Account, reason: str) -> Refuse:
    message = (
        f"{title(account)} is shared, and the team's server can't be used: {reason}. Send this "
        "again when it is back, or set TEAM_OFFLINE=allow to go by the last known total."
    )
    return Refuse(message, message, account)


def cut_off(account: Account, rules: Rules, session: Session) -> str:
    text = f"Turn cut off. {title(account)}: {_state(account, rules)}."
    if account.budget.per == "turn":
        return f"{text} The next prompt starts at zero."
    return f"{text} {_way_out(account, rules, session)}"


def other_currency(currency: str, rules: Rules) -> str:
    return (
        f"This session reports its cost in {inert(currency)}, and the budget is in "
        f"{rules.currency}. That spend is not counted toward any limit; `budgeter status` lists it."
    )


def unpriced(key: Unpriced, rules: Rules) -> str:
    agent = clipped(key.agent) or "This agent"
    unmetered = f"For a subscription, set UNMETERED={clipped(key.agent) or '*'}."
    if not key.model:
        return (
            f"{agent} reports no cost, so its spend is not counted. Set ESTIMATE=true. {unmetered}"
        )
    return (
        f'The model "{clipped(key.model)}" has no price, so only a cost that {agent} reports is '
        f"counted. {how_to_price(key.model, rules)} {unmetered}"
    )


def how_to_price(model: str, rules: Rules) -> str:
    glob = "*" if model == "unknown" else clipped(model.partition("[")[0], 200)
    bundled = "" if rules.currency == "USD" else " The bundled prices are in USD."
    return (
        f"Add [price:{glob}] to budgeter.conf, with INPUT, OUTPUT, CACHE_READ and CACHE_WRITE in "
        f"{rules.currency} for a million tokens.{bundled}"
    )


def _is_plain(account: Account) -> bool:
    budget = account.budget
    return budget.name == TOTAL and not (budget.period or budget.per or budget.is_shared)


def _hard(account: Account, rules: Rules) -> str:
    return spell_limit(account.hard_micro_cents or 0, rules.currency)


def _over(account: Account, rules: Rules) -> str:
    return f"{spent(account, rules)} ≥ {_hard(account, rules)} hard limit"


def _state(account: Account, rules: Rules) -> str:
    if account.level == "hard":
        return f"spent {_over(account, rules)}"
    return f"used {account.turns} of {account.budget.turns} turns"


def _way_out(account: Account, rules: Rules, session: Session) -> str:
    lift = _lift(account, rules, session)
    if account.closes_ms is None:
        return f"It stays closed until it is lifted: {lift}"
    return f"It reopens at {moment(account.closes_ms, rules)}. To lift it now: {lift}"


def _lift(account: Account, rules: Rules, session: Session) -> str:
    """A grant where a reset would forget a period's spend, or would change nothing."""
    by_money = not account.is_out_of_turns
    if by_money and (not _is_plain(account) or account.budget.hard_micro_cents == 0):
        return _grant(account, session)
    name = (
        f" {quote(account.budget.name)}"
        if len(rules.budgets) > 1 or account.budget.is_shared
        else ""
    )
    return f"{session.command} reset{name}{_own_account(account, session)}"


def _grant(account: Account, session: Session) -> str:
    """Enough to cover the overshoot and a quarter of the limit more, in whole units."""
    hard = account.hard_micro_cents or 0
    room = max(0, account.spent_micro_cents - hard) + max(1, hard // 4)
    step = MICRO_CENTS if hard >= MICRO_CENTS or not hard else MICRO_CENTS // 100
    amount = exact(-(-room // step) * step)
    own = _own_account(account, session)
    return f"{session.command} grant {amount} --budget {quote(account.budget.name)}{own}"


def _own_account(account: Account, session: Session) -> str:
    in_shell = not session.command.startswith("/")
    needs_flag = in_shell and session.id and account.budget.per in ("session", "agent", "dir")
    return f" --session {quote(inert(session.id))}" if needs_flag else ""
