"""What a team's server gives a report: each member's spend, day by day."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date, timedelta, tzinfo

from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.periods import local, midnight
from hydra_budgeter.report.pieces import Amounts, Piece, Remark, Spending
from hydra_budgeter.report.query import Query
from hydra_budgeter.report.totals import Report
from hydra_budgeter.team.aggregation import REPORT_DAYS, WHOLE_SESSION
from hydra_budgeter.team.server import Copy, Server

_DAYS_AT_ONCE = 20


async def answer(
    server: Server, queries: Sequence[Query], now_ms: int, remark: Remark
) -> list[Report]:
    """Answers queries that differ only in their groups and buckets, and reads the data once."""
    query, sessions = queries[0], defaultdict[str, list[Piece]](list)
    days = list(_days(query, now_ms, remark))
    copies = await server.copies()
    for start in range(0, len(days), _DAYS_AT_ONCE):
        some = days[start : start + _DAYS_AT_ONCE]
        found = await server.report_of([day.isoformat() for day in some])
        for day, lines in zip(some, found, strict=True):
            for name, pieces in _sessions_of(day, lines, copies, query.zone):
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


def _sessions_of(
    day: date, lines: dict[str, str], copies: dict[str, Copy], zone: tzinfo
) -> Iterator[tuple[str, list[Piece]]]:
    """A session counts for what its guards saw or, if that is more, for what one ledger has."""
    at_ms = midnight(day, zone)
    found = defaultdict[str, tuple[list[Piece], list[Piece]]](lambda: ([], []))
    for line, text in lines.items():
        name, origin, project, agent, model, currency = json.loads(line)
        _, _, *figures, member = text.split(" ", 11)
        spent, estimated, confirmed, *rest = map(int, figures)
        amounts = Amounts(spent, estimated - confirmed, *rest)
        piece = Piece(
            at_ms, currency, SpendLabels(agent, model, "", project), amounts, member=member
        )
        found[name][origin == WHOLE_SESSION].append(piece)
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
            rest.append(piece._replace(amounts=amounts))
        micro_cents = max(0, micro_cents - spent)
    return rest


def _size(pieces: list[Piece]) -> tuple[int, int]:
    amounts = [each.amounts for each in pieces]
    return sum(each.micro_cents for each in amounts), sum(sum(each.billed) for each in amounts)
