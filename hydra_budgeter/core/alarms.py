"""Which warnings are due, and which turns must be cut off."""

from hydra_budgeter.core import wording
from hydra_budgeter.core.accounts import Account, Session
from hydra_budgeter.core.decisions import CutOff, Effect, Warn
from hydra_budgeter.core.facts import (
    AccountKey,
    Warned,
)
from hydra_budgeter.core.journal import Journal
from hydra_budgeter.core.limits import Fired, due
from hydra_budgeter.core.text import inert


def review(journal: Journal, session: Session, at_ms: int) -> list[Effect]:
    effects: list[Effect] = []
    for account in session.accounts:
        if account.level != "ok":
            effects += warn(journal, account, session, at_ms)
    return effects + cut_offs(journal, session.accounts)


def warn(journal: Journal, account: Account, session: Session, at_ms: int) -> list[Effect]:
    figures = (
        account.spent_micro_cents,
        account.budget.soft_micro_cents,
        account.hard_micro_cents,
    )
    if account.budget.per == "turn":
        if session.turn is None:
            return []
        name, fired = account.budget.name, session.turn.fired
        fired[name], levels = due(*figures, fired.get(name, Fired()))
    else:
        warned = journal.facts.warned.get(account.key)
        is_current = warned is not None and warned.opened_ms == account.opened_ms
        now_fired, levels = due(*figures, warned.fired if warned and is_current else Fired())
        if levels:
            journal.set_warned(account.key, Warned(account.opened_ms, now_fired, at_ms))
    if not levels:
        return []
    word = wording.hard_warning if levels[-1] == "hard" else wording.soft_warning
    return [Warn(session.id, levels[-1], word(account, journal.rules, session), account)]


def cut_offs(journal: Journal, accounts: list[Account]) -> list[Effect]:
    effects: list[Effect] = []
    for account in accounts:
        if (journal.rules.strict or account.budget.per == "turn") and account.level == "hard":
            for session in sorted(account.busy, key=lambda each: each.id):
                effects += cut(journal, session, account)
    return effects


def cut(journal: Journal, session: Session, account: Account) -> list[Effect]:
    if session.turn is None or session.turn.is_cut_off:
        return []
    session.turn.is_cut_off = True
    return [CutOff(session.id, wording.cut_off(account, journal.rules, session), account)]


def last_turns(journal: Journal, session: Session) -> list[Effect]:
    """Warnings for the budgets whose last turn this session has just been given."""
    return [
        Warn(session.id, "hard", wording.hard_warning(account, journal.rules, session), account)
        for account in session.accounts
        if account.budget.turns is not None and account.turns == account.budget.turns
    ]


def mark_unseen(journal: Journal, warning: Warn) -> None:
    key = warning.account.key
    if warned := journal.facts.warned.get(key):
        when = wording.moment(warned.at_ms, journal.rules)
        text = f"{warning.text} ({when}, in {inert(warning.session)})"
        journal.set_warned(key, warned._replace(unseen=text))


def take_unseen(journal: Journal) -> list[Warned]:
    """The warnings that nobody saw, unless a reset has answered them since."""
    unseen = []
    for key, warned in [item for item in journal.facts.warned.items() if item[1].unseen]:
        journal.set_warned(key, warned._replace(unseen=""))
        marks = (journal.facts.marks.get(each, 0) for each in (key, AccountKey(key.budget, "")))
        if max(marks) <= warned.at_ms:
            unseen.append(warned)
    return unseen
