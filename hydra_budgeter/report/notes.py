"""What a report says beside its figures, in every form that people read."""

from hydra_budgeter.core.money import spell
from hydra_budgeter.core.periods import local
from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.report.query import Query
from hydra_budgeter.report.totals import Figures, Report


def cost(figures: Figures, currency: str) -> str:
    """Spells the cost, with a `~` if any of it is estimated."""
    amounts = figures.amounts
    return "~" * bool(amounts.estimated_micro_cents) + spell(amounts.micro_cents, currency)


def short_count(count: int) -> str:
    if count < 1000:
        return str(count)
    return f"{round(count / 1000)}k" if count < 999_500 else f"{count / 1_000_000:.1f}M"


def share(part: int, whole: int) -> str:
    percent = round(100 * min(part, whole) / whole) if whole else 0
    return "<1%" if part and not percent else f"{percent}%"


def window(query: Query, open_end: str = "now") -> list[str]:
    def minute(at_ms: int) -> str:
        return local(at_ms, query.zone).strftime("%Y-%m-%d %H:%M")

    if query.window is None:
        return []
    start_ms, end_ms = query.window
    # The end is exclusive, so the last minute inside the window is shown.
    end = open_end if end_ms is None else minute(max(0, end_ms - 1))
    return [f"From {minute(start_ms) if start_ms else 'the start'} to {end} ({query.zone})."]


def findings(report: Report) -> list[str]:
    """Says how much of the total went to subagents and to cache misses."""
    total, notes = report.total.figures.amounts, []
    for what, micro_cents in (
        ("Subagents spent", total.subagent_micro_cents),
        ("Cache misses cost", total.miss_micro_cents),
    ):
        if micro_cents:
            amount = spell(micro_cents, report.query.currency)
            notes.append(f"{what} {amount} of this ({share(micro_cents, total.micro_cents)}).")
    return notes


def caveats(report: Report) -> list[str]:
    """What the total leaves out, or only estimates."""
    currency = report.query.currency
    notes = [
        f"Not included, as it is another currency: {spell(micro_cents, inert(code), as_code=True)}"
        for code, micro_cents in sorted(report.other_currencies.items())
    ]
    if report.undated_micro_cents > 0:
        amount = spell(report.undated_micro_cents, currency)
        notes.append(f"Not included: {amount} that may be in this window, but has no dated record.")
    if report.costless_sessions:
        notes.append(f"Not included: {report.costless_sessions} session(s) with no recorded cost.")
    if estimated := report.total.figures.amounts.estimated_micro_cents:
        notes.append(
            f"Included: ~{spell(estimated, currency)} that is estimated from token counts."
        )
    return notes
