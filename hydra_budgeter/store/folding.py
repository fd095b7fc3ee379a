"""Entries that are older than KEEP are replaced by a sum for each day, session and model.

No sum spans the start of a day, in UTC or in a zone of the budgets, or the moment from which a
shared budget counts. So no budget's total changes, nor that of any day or month in a report.
"""

from collections.abc import Iterable
from datetime import tzinfo

from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.ledger.rows import Folded
from hydra_budgeter.core.ledger.team_rows import TeamMark
from hydra_budgeter.core.periods import DAY_MS, bounds
from hydra_budgeter.store import schema
from hydra_budgeter.store.database import Database

SOME_SUBAGENT = "(subagents)"
"""Stands for the names of all the subagents in a sum."""
STEP_ENTRIES = 5000
_WITNESS_DAYS = 3
"""A clock that is wrong for less than a day can put its entries on two days at most."""

_KEY = f"reset_number, owner, session, {schema.LABEL_COLUMNS}, currency, source, branch, origin"
_STEPS = 100_000, 128_000, 200_000, 256_000, 272_000
"""The sizes of context above which the widely used models have higher rates."""
_STEP = " + ".join(f"(context_tokens > {tokens})" for tokens in _STEPS)
_RATES = f"""CASE WHEN {schema.IS_OF_CALLS} OR micro_cents = 0
    THEN json_array(tier, is_us_only, {_STEP}) END"""
"""Calls at different rates, and spend without tokens, are summed apart to keep their causes."""
# Spend without a session or a time has no detail to lose, and reports tell it by its basis.
_HAS_DETAIL = "basis != 'day' AND session != '' AND at_ms > 0"


def proven_time_ms(database: Database) -> int:
    """A time that has surely come: the earliest of the days on which entries were last written.

    A fold can't be undone, so it never goes by a clock that is ahead of this.
    """
    sql = """SELECT DISTINCT day_ms FROM session_sums INDEXED BY session_sums_by_position
        ORDER BY position DESC LIMIT ?"""
    days = [day_ms for (day_ms,) in database.query(sql, [_WITNESS_DAYS])]
    return int(min(days)) if len(days) == _WITNESS_DAYS else 0


def edge_ms(rules: Rules, keep_days: int, now_ms: int) -> int:
    """The time before which entries may be folded. Windows that open within a day hold it back."""
    timed = (each for each in rules.budgets if each.rolling_ms or each.starts.minute)
    openings = (budget.window.span_at(now_ms, rules.zone).opens_ms for budget in timed)
    return min([now_ms - keep_days * DAY_MS, *openings])


class Folding:
    """Folds one database in steps, from its oldest entry on."""

    def __init__(self) -> None:
        self._from_ms = 0
        """No entry before this had any detail when the database was at `_position`."""
        self._position: int | None = None

    def step(self, database: Database, edge_ms: int, zones: Iterable[tzinfo]) -> bool:
        """Fold some entries of the oldest day that is over at `edge_ms`. False if there is none."""
        if (oldest_ms := self._oldest(database)) is None or oldest_ms >= edge_ms:
            return False
        start_ms, end_ms = _span_around(database, oldest_ms, zones)
        if end_ms > edge_ms:
            return False
        with database.transaction(writes=True):
            _fold(database, start_ms, end_ms)
        return True

    def _oldest(self, database: Database) -> int | None:
        with database.transaction():
            position = database.head().position
            # Catching up writes new entries with old times.
            sql = f"SELECT MIN(at_ms) FROM entries NOT INDEXED WHERE position > ? AND {_HAS_DETAIL}"
            since = position if self._position is None else self._position
            ((of_new_ms,),) = database.query(sql, [since])
            self._from_ms, self._position = min(self._from_ms, of_new_ms or self._from_ms), position
            sql = f"SELECT at_ms FROM entries WHERE at_ms >= ? AND {_HAS_DETAIL} ORDER BY 1 LIMIT 1"
            found = database.query(sql, [self._from_ms])
        if found:
            self._from_ms = found[0][0]
        return self._from_ms if found else None


def _span_around(database: Database, at_ms: int, zones: Iterable[tzinfo]) -> tuple[int, int]:
    utc_day_ms = at_ms - at_ms % DAY_MS
    team_ms = [each.from_ms for each in database.general_facts() if isinstance(each, TeamMark)]
    midnights = (edge_ms for zone in zones for edge_ms in bounds("day", at_ms, zone))
    cuts = [utc_day_ms, utc_day_ms + DAY_MS, *midnights, *team_ms]
    return max(cut for cut in cuts if cut <= at_ms), min(cut for cut in cuts if cut > at_ms)


def _fold(database: Database, start_ms: int, end_ms: int) -> None:
    """Writes each sum over its last entry, since the tables of sums refer to that position."""
    detailed = f"""SELECT position FROM entries WHERE at_ms >= ?1 AND at_ms < ?2 AND {_HAS_DETAIL}
        ORDER BY at_ms, position LIMIT {STEP_ENTRIES}"""
    summed = "SELECT position FROM entries WHERE at_ms >= ?1 AND at_ms < ?2 AND basis = 'day'"
    chosen = f"position IN (SELECT * FROM ({detailed}) UNION ALL {summed})"
    span = [start_ms, end_ms]
    figures = ", ".join(f"SUM({name})" for name in schema.ADDED_FOR_CAUSES)
    found = database.query(f"SELECT position FROM entries WHERE {chosen}", span)
    positions = {position for (position,) in found}
    sums = database.query(
        f"""SELECT {figures}, MAX(at_ms), CASE WHEN subagent = '' THEN '' ELSE ?3 END, MAX(position)
        FROM entries WHERE {chosen} GROUP BY {_KEY}, subagent = '', {_RATES}""",
        [*span, SOME_SUBAGENT],
    )
    if not sums:
        return
    changes = ", ".join(f"{name} = ?" for name in schema.ADDED_FOR_CAUSES)
    database.repeat(
        f"""UPDATE entries SET {changes}, at_ms = ?,
        subagent = ?, id = 'day-' || position, basis = 'day', turn = '',
        guess_micro_cents = NULL WHERE position = ?""",
        sums,
    )
    gone = positions - {row[-1] for row in sums}
    database.repeat("DELETE FROM entries WHERE position = ?", zip(gone))
    _announce(database, max(row[-3] for row in sums), max(positions))


def _announce(database: Database, latest_ms: int, last_position: int) -> None:
    """Has other processes start again from the sums, as they may not have read these entries."""
    folded = Folded(max(latest_ms, database.sole_fact(Folded).until_ms))
    head = database.append(database.head(), [folded])[0]
    # An older state file can no longer be compared with the ledger as that was when it was written.
    first_position = max(head.first_position, min(last_position, head.shown_position))
    database.set_head(head._replace(first_position=first_position), is_news=True)
