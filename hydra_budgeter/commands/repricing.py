"""Corrects the entries of models that have got a price, for guards and for commands alike."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from hydra_budgeter import pricing
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.identity import NO_SESSION, SessionKey
from hydra_budgeter.core.ledger.rows import GUESSED, Entry, Unpriced
from hydra_budgeter.core.metering.corrections import corrections
from hydra_budgeter.core.prices import Price
from hydra_budgeter.core.wording import gap_wording
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.settings.lines import peek
from hydra_budgeter.store import files, guesses
from hydra_budgeter.store.database import Database
from hydra_budgeter.store.ledger_sync import LedgerSync

_ROWS_AT_ONCE = 2000
"""Corrections are saved in steps of about this many, so that no guard waits long for the lock."""


def correct_if_due(home: Home, find_rules: Callable[[], Rules]) -> None:
    """Corrects entries for a command, unless the prices are as they were at the last correction."""
    stamp = _prices_stamp(home)
    with suppress(OSError):
        if home.repriced.read_text() == stamp:
            return
    pricing.use(home)
    if correct(home, find_rules()):
        with suppress(OSError):
            files.replace(home.repriced, stamp.encode())


def correct(home: Home, rules: Rules) -> bool:
    """Blocks, and raises UserError. False if the corrections could not be saved."""
    rules = rules._replace(budgets=(), server="")
    with LedgerSync(home, rules, may_write=False) as reader:
        sessions = reader.look_up(partial(_sessions_to_correct, rules))
        mended = _mended_gaps(reader.ledger.facts.unpriced.values(), rules)
    if not (sessions or mended):
        return True
    with LedgerSync(home, rules) as writer:
        ledger, count, change_micro_cents = writer.ledger, 0, 0
        for session in sessions:
            for correction in writer.look_up(partial(_corrections_of, session, rules)):
                ledger.post(correction)
                count, change_micro_cents = count + 1, change_micro_cents + correction.micro_cents
            if len(ledger.unwritten) >= _ROWS_AT_ONCE:
                writer.sync()
        if change_micro_cents:
            message = gap_wording.corrected(count, change_micro_cents, rules)
            ledger.note("notice", message, now_ms(), NO_SESSION)
        for gap in mended:
            ledger.post(Unpriced(gap.agent, gap.model))
        writer.sync()
        return not ledger.unwritten


def _mended_gaps(gaps: Iterable[Unpriced], rules: Rules) -> list[Unpriced]:
    """Finds the unpriced models that `status` still lists, although they now have a price."""
    listed = (gap for gap in gaps if gap.at_ms and gap.lacks_price)
    prices = ((gap, pricing.find_price([gap.model], rules, now_ms())) for gap in listed)
    return [gap for gap, price in prices if price and not (price.is_guess and gap.cause == GUESSED)]


def _sessions_to_correct(rules: Rules, database: Database) -> set[SessionKey]:
    found: set[SessionKey] = set()
    for model in guesses.models(database):
        if price := pricing.find_price([model], rules, now_ms()):
            found.update(guesses.sessions(database, model, only_at_zero=price.is_guess))
    return found


def _corrections_of(session: SessionKey, rules: Rules, database: Database) -> list[Entry]:
    def price_of(entry: Entry) -> Price | None:
        return pricing.find_price([entry.model], rules, entry.at_ms, entry.tier)

    guessed = guesses.of_session(database, session, rules.currency)
    surpluses = guesses.surpluses(database, session, rules.currency)
    return list(corrections(guessed, surpluses, price_of, rules))


def _prices_stamp(home: Home) -> str:
    """Gives a text that changes whenever a model may have got a price."""
    conf = None
    with suppress(OSError):
        conf = files.signature(home.conf)
    return f"{pricing.edition(home)} {conf} {peek(home, 'RATE')}"
