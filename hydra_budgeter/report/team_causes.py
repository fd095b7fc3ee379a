"""Splits the lines of a team's report by cause, as the folded days of a ledger are split."""

from hydra_budgeter.core.ledger.rows import Entry
from hydra_budgeter.report.call_prices import CallPrices
from hydra_budgeter.report.charges import NOTHING, charges_of, missed_tokens_of
from hydra_budgeter.report.pieces import Piece, Remark
from hydra_budgeter.team.aggregation import CauseFigures

_LACKS_FIGURES = (
    "Some cache misses are counted as `other`, as an older release has delivered them. "
    "They get their causes once that machine is upgraded and in touch."
)


def with_splits(
    lines: list[tuple[Piece, CauseFigures | None]], prices: CallPrices, remark: Remark
) -> list[Piece]:
    """For the lines that one ledger, or its guards, have of one session on one day."""
    entries: list[Entry] = []
    for piece, figures in lines:
        if figures is None and piece.amounts.miss_micro_cents:
            remark(_LACKS_FIGURES)
        calls = _sum_of_calls(piece, figures, prices)
        rest = Entry("", piece.at_ms, currency=piece.currency, basis="day")
        entries += calls, rest._replace(micro_cents=piece.amounts.micro_cents - calls.micro_cents)
    charges, pieces = charges_of(entries, prices), []
    for (piece, _), of_calls, of_rest in zip(lines, charges[::2], charges[1::2], strict=True):
        split = of_calls.split.plus(of_rest.split)
        is_unpriced = of_calls.priced is NOTHING and any(piece.amounts.billed)
        missed = missed_tokens_of([of_calls])
        pieces.append(piece if is_unpriced else piece._replace(split=split, missed_tokens=missed))
    return pieces


def _sum_of_calls(piece: Piece, figures: CauseFigures | None, prices: CallPrices) -> Entry:
    """The part of a line that was charged with its tokens."""
    amounts, known = piece.amounts, figures or CauseFigures()
    calls = Entry(
        at_ms=piece.at_ms,
        model=piece.labels.model,
        currency=piece.currency,
        basis="day",
        miss_micro_cents=amounts.miss_micro_cents,
        hour_write_tokens=known.hour_write_tokens,
        web_searches=known.web_searches,
        missed_tokens=known.missed_tokens,
        expired_micro_cents=known.expired_micro_cents,
    ).with_tokens(amounts.billed)
    charged = known.of_calls_micro_cents
    if figures is None and (rates := prices.rates(calls)):
        charged = sum(rates.split(calls))
    return calls._replace(micro_cents=min(charged, amounts.micro_cents))
