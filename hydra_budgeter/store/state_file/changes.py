"""What it means that the state file is not as the ledger left it."""

import os
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from hydra_budgeter.core.ledger.rows import Entry, Incident, Reset, Row
from hydra_budgeter.core.money import spell
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.core.wording.text import clipped, inert
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store import files
from hydra_budgeter.store.database import Database, Head
from hydra_budgeter.store.migrations.old_state import OldState
from hydra_budgeter.store.state_file import state_file
from hydra_budgeter.store.state_file.edits import Edits
from hydra_budgeter.store.state_file.state_file import Damaged, Document, Found


class Change(NamedTuple):
    """The rows that follow from it, and the head once they are written."""

    head: Head
    rows: list[Row]
    problem: Message | None = None
    """What is amiss for as long as no guard or command has written them."""


def incident(kind: str, fact: str) -> Incident:
    return Incident(f"{kind}-{os.urandom(8).hex()}", now_ms(), kind, fact)


def change_in(home: Home, database: Database, head: Head, found: Found) -> Change:
    content = found.content
    if content is None:
        return _removal(home, head)
    assert found.signature is not None
    taken = head._replace(shown_signature=found.signature, is_file_due=True)
    if isinstance(content, Damaged):
        fact = f"{home.state} was damaged: {clipped(content.reason, 200)}."
        told = incident("recovery", f"{fact} {_kept_aside(home, 'damaged', found.signature)}")
        problem = Message(fact, "The ledger's figures stand, and the next guard writes it again.")
        return Change(taken._replace(aside_label="damaged"), [told], problem)
    if isinstance(content, OldState):
        return _old_format(home, taken, content, found.signature)
    return _document(home, database, taken, content)


def _old_format(home: Home, head: Head, state: OldState, signature: tuple[int, int, int]) -> Change:
    """Only a new ledger takes in such a file, since this one may have its spend already."""
    fact = f"{home.state} has come back in an earlier release's format, which is not counted."
    advice = "If a guard of that release is still running, restart it."
    kept = _kept_aside(home, state.aside_label, signature)
    told = incident("recovery", f"{fact} {kept} {advice}")
    return Change(head._replace(aside_label=state.aside_label), [told], Message(fact, advice))


def _kept_aside(home: Home, label: str, signature: tuple[int, int, int]) -> str:
    name = state_file.aside_name(home, label, signature)
    return f"It is kept as {name}, and written again from the ledger."


def _removal(home: Home, head: Head) -> Change:
    """Every process that finds it makes the same rows, so it is one reset."""
    at_ms = now_ms()
    # Nobody may have seen the removal, but it was no later than its folder's last change.
    folder = files.signature(state_file.target_of(home).parent)
    changed_ms = files.changed_ms(folder) if folder else at_ms
    voids_until_ms = changed_ms if changed_ms <= at_ms else 0
    name = f"removal-{head.reset_number}-{head.shown_position}"
    reset = Reset(name, voids_until_ms or at_ms, head.reset_number + 1)
    reset = reset._replace(voids_until_ms=voids_until_ms, removed_position=head.shown_position)
    told = Incident(name, at_ms, "reset", "The state file was removed, which is a reset.")
    return Change(head._replace(shown_signature=None), [reset, told])


def _document(home: Home, database: Database, head: Head, document: Document) -> Change:
    if not document.installation:
        # It was written by hand, and so speaks of the ledger as that is now.
        document = document._replace(position=head.position, reset_number=head.cleared_reset)
    elif document.installation != head.installation or document.position > head.position:
        return _ledger_is_behind(home, database, head, document)
    rows: list[Row] = []
    if document.reset_number < head.cleared_reset:
        head, rows, *_ = _before_the_reset(home, database, head, document)
        if document.reset_number < head.cleared_reset:
            return Change(head, rows)
    if document.position < head.first_position:
        return Change(head, [_older_copy(home)])
    if entries := Edits(database, head, document).entries():
        fact = f"{home.state} was edited, and the total has changed by {sum_of(entries)}."
        rows += [*entries, incident("edit", fact)]
    elif document.position < head.shown_position and not rows:
        rows = [_older_copy(home)]
    return Change(head, rows)


def _ledger_is_behind(home: Home, database: Database, head: Head, document: Document) -> Change:
    # This is rarely needed, and would slow every command's start.
    from hydra_budgeter.store.recovery import last_reset, missing_rows

    rows: list[Row] = []
    after_reset = head
    is_own_file = document.installation == head.installation
    if is_own_file and document.reset_number > head.cleared_reset:
        number = max(document.reset_number, head.reset_number + 1)
        rows.append(last_reset(document, number))
        after_reset = head._replace(reset_number=number, cleared_reset=number)
    rows += missing_rows(home, database, after_reset, document)
    fact = (
        f"The ledger was behind {home.state}, as an older copy of it would be. "
        f"To catch up, it has added {sum_of(rows)}."
    )
    return Change(head, [*rows, incident("recovery", fact)])


def _before_the_reset(home: Home, database: Database, head: Head, document: Document) -> Change:
    """A file that was moved away and back, as to make it a symlink, was no reset after all."""
    resets = [each for each in database.general_facts() if isinstance(each, Reset) and each.is_full]
    last = [each for each in resets if each.reset_number == head.cleared_reset]
    if not all(each.removed_position == document.position for each in last):
        fact = f"An older copy of {home.state} was put back. It is from before the last reset, "
        return Change(head, [incident("recovery", fact + "which stands, so it is not counted.")])
    fact = f"{home.state} is back, so its removal was no reset. Its spend counts again."
    head = head._replace(
        cleared_reset=document.reset_number, cleared_position=0, cleared_at_ms=document.since_ms
    )
    undone = [each._replace(is_undone=True) for each in last]
    return Change(head, [*undone, incident("recovery", fact)])


def _older_copy(home: Home) -> Incident:
    return incident(
        "recovery",
        f"An older copy of {home.state} was put back. Nothing is lost: it is written again from "
        "the ledger. To lower the total, edit an amount in it, or run `budgeter reset`.",
    )


def sum_of(rows: Iterable[Row]) -> str:
    totals = Counter[str]()
    for entry in (row for row in rows if isinstance(row, Entry)):
        totals[inert(entry.currency) or "USD"] += entry.micro_cents
    amounts = (f"{'-' * (each < 0)}{spell(abs(each), code)}" for code, each in totals.items())
    return " and ".join(amounts) or "nothing"
