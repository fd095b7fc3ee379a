"""Each limit warns once, and a warning that nobody saw waits for someone who will."""

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.limits import Fired, due
from hydra_budgeter.core.identity import AccountKey
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import Warned
from hydra_budgeter.core.session.effects import Warn
from hydra_budgeter.core.session.events import WarningMissed
from hydra_budgeter.core.wording import limit_wording
from hydra_budgeter.core.wording.remedies import Audience
from hydra_budgeter.core.wording.text import inert


def next_warning(account: Account, fired: Fired, reader: Audience) -> tuple[Fired, Warn | None]:
    """One jump past both limits gives only the hard warning."""
    limits = account.budget.soft_micro_cents, account.hard_micro_cents
    fired, levels = due(account.spent_micro_cents, *limits, fired)
    if not levels:
        return fired, None
    message = limit_wording.warning(levels[-1], account, reader)
    return fired, Warn(reader.session, levels[-1], message, account)


def warn_once(ledger: Ledger, account: Account, reader: Audience, now_ms: int) -> Warn | None:
    """The warning that is due, for an account whose warnings are kept in the ledger."""
    warned = ledger.facts.warned.get(account.key)
    is_since_reset = warned and warned.reset_number >= account.reset_number
    is_of_window = warned and account.span.holds(warned.opened_ms)
    fired = warned.fired if warned and is_since_reset and is_of_window else Fired()
    fired, warning = next_warning(account, fired, reader)
    if warning:
        within_ms = max(now_ms, account.span.opens_ms)
        ledger.post(Warned(account.key, ledger.facts.reset_number, within_ms, fired, now_ms))
    return warning


def keep_unseen(ledger: Ledger, missed: WarningMissed) -> None:
    warned = ledger.facts.warned.get(missed.account)
    if warned is None:
        return
    has_reached_hard = warned.fired.hard_micro_cents >= 0
    if missed.level == "soft" and has_reached_hard:
        return
    when = limit_wording.moment(warned.at_ms, ledger.rules)
    ledger.post(warned._replace(unseen=f"{missed.text} ({when}, in {inert(missed.session.id)})"))


def take_unseen(ledger: Ledger) -> dict[AccountKey, str]:
    """The warnings that nobody saw, unless a reset has answered them since."""
    unseen = {}
    for warned in [each for each in ledger.facts.warned.values() if each.unseen]:
        ledger.post(warned._replace(unseen=""))
        if ledger.facts.last_reset(warned.account).reset_number <= warned.reset_number:
            unseen[warned.account] = warned.unseen
    return unseen
