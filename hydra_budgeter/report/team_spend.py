"""What a team's server gives a report: each member's spend, day by day."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date, timedelta

from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.periods import local, midnight
from hydra_budgeter.report.call_prices import CallPrices
from hydra_budgeter.report.pieces import Amounts, MissedTokens, Piece, Remark, Spending
from hydra_budgeter.report.query import Query
from hydra_budgeter.report.team_causes import with_splits
from hydra_budgeter.report.totals import Report
from hydra_budgeter.team.aggregation import REPORT_DAYS, WHOLE_SESSION, CauseFigures, causes_of
from hydra_budgeter.team.server import Copy, Server

_DAYS_AT_ONCE = 20
_ByName = dict[str, tuple[list[Piece], list[Piece]]]
"""For each name of a session on one day, what its guards saw and all that its ledger has."""


async def answer(
    server: Server, queries: Sequence[Query], now_ms: int, remark: Remark, prices: CallPrices | None
) -> list[Report]:
    """Answers queries that differ only in their groups and buckets, and reads the data once.

    Only a query by cause needs `prices`.
    """
    query, sessions = queries[0], defaultdict[str, list[Piece]](list)
    days = list(_days(query, now_ms, remark))
    copies = await server.copies()
    for start in range(0, len(days), _DAYS_AT_ONCE):
        some = days[start : start + _DAYS_AT_ONCE]
        names = [day.isoformat() for day in some]
        found = await server.report_of(names)
        causes = await server.report_of([*map(causes_of, names)]) if prices else [{}] * len(some)
        for day, lines, cause_lines in zip(some, found, causes, strict=True):
            by_name = _pieces_of(midnight(day, query.zone), lines, cause_lines, prices, remark)
            for name, pieces in _sessions_of(by_name, copies):
                sessions[name] += (each for each in pieces if query.selection.covers(each.labels))
    reports = [Report(each) for each in queries]
    for name, pieces in sessions.items():
        own = (each.amounts.micro_cents for each in pieces if each.currency == query.currency)
        spending = Spending(name, "", sum(own), 0, pieces)
        for report in reports:
            report.add(spending)
    lost_ms = await server.lost_before_ms()
    if lost_ms and days and midnight(days[0], query.zone) < lost_ms:
        remark(
            f"The team's server lost its data by {local(lost_ms, query.zone):%Y-%m-%d %H:%M}. "
            "Earlier spend is here only from machines that have been in touch since."
        )
    return reports


def _days(query: Query, now_ms: int, remark: Remark) -> Iterator[date]:
    """Yields the days to ask for. They include tomorrow, for a member whose zone is ahead."""
    today = local(now_ms, query.zone).date()
    oldest = today - timedelta(REPORT_DAYS)
    if query.window and 0 < query.window.start_ms < midnight(oldest, query.zone):
        remark(f"The team's server keeps {REPORT_DAYS} days, so nothing before {oldest} is known.")
    for number in range(REPORT_DAYS + 2):
        at_ms = midnight(day := oldest + timedelta(number), query.zone)
        if query.window is None or query.window.overlaps(at_ms, at_ms):
            yield day


def _pieces_of(
    at_ms: int,
    lines: dict[str, str],
    cause_lines: dict[str, str],
    prices: CallPrices | None,
    remark: Remark,
) -> _ByName:
    groups = defaultdict[tuple[str, bool], list[tuple[Piece, CauseFigures | None]]](list)
    for line, text in lines.items():
        name, origin, project, agent, model, currency = json.loads(line)
        _, _, *figures, member = text.split(" ", 11)
        spent, estimated, confirmed, *rest = map(int, figures)
        amounts = Amounts(spent, estimated - confirmed, *rest)
        piece = Piece(
            at_ms, currency, SpendLabels(agent, model, "", project), amounts, member=member
        )
        more = cause_lines.get(line, "").split(" ")[2 : 2 + len(CauseFigures._fields)]
        cause_figures = CauseFigures._make(map(int, more)) if more else None
        groups[name, origin == WHOLE_SESSION].append((piece, cause_figures))
    found: _ByName = defaultdict(lambda: ([], []))
    for (name, is_whole), group in groups.items():
        pieces = with_splits(group, prices, remark) if prices else (piece for piece, _ in group)
        found[name][is_whole].extend(pieces)
    return found


def _sessions_of(found: _ByName, copies: dict[str, Copy]) -> Iterator[tuple[str, list[Piece]]]:
    """A session counts for what its guards saw or, if that is more, for what one ledger has."""
    seen = defaultdict[str, list[Piece]](list)
    by_ledger = defaultdict[str, defaultdict[str, list[Piece]]](lambda: defaultdict(list))
    for name in sorted(found, key=lambda name: copies[name].joined_ms if name in copies else 0):
        copy = copies.get(name) or Copy(name)
        seen[copy.session] += found[name][0]
        by_ledger[copy.session][copy.ledger] += max(found[name], key=_size)
    for session, ledgers in by_ledger.items():
        pieces = seen[session]
        for more in ledgers.values():
            if pieces and len(ledgers) > 1:
                pieces = pieces + _beyond(more, pieces)
            else:
                pieces = max(pieces, more, key=_size)
        yield session, pieces


def _beyond(copied: list[Piece], counted: list[Piece]) -> list[Piece]:
    """What another ledger adds. Spend that is counted already keeps its member and labels."""
    models, micro_cents, rest = {each.labels.model for each in counted}, _size(counted)[0], []
    for piece in sorted(copied, key=lambda each: each.labels.model not in models):
        spent = piece.amounts.micro_cents
        if (new := spent - micro_cents) > 0:
            amounts = Amounts(*(each * new // spent for each in piece.amounts))
            split = piece.split and piece.split.scaled_to(new)
            missed = MissedTokens(*(each * new // spent for each in piece.missed_tokens))
            rest.append(piece._replace(amounts=amounts, split=split, missed_tokens=missed))
        micro_cents = max(0, micro_cents - spent)
    return rest


def _size(pieces: list[Piece]) -> tuple[int, int]:
    amounts = [each.amounts for each in pieces]
    return sum(each.micro_cents for each in amounts), sum(sum(each.billed) for each in amounts)
