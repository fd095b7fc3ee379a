"""What a report says beside its figures, in every form that people read."""

from hydra_budgeter.core.money import spell
from hydra_budgeter.core.periods import local
from hydra_budgeter.core.wording.text import counted, inert
from hydra_budgeter.report import row_names
from hydra_budgeter.report.findings import Finding, may_overlap
from hydra_budgeter.report.groups import Figures
from hydra_budgeter.report.query import Query
from hydra_budgeter.report.totals import Report


def cost(figures: Figures, currency: str, least_micro_cents: int = 1) -> str:
    """Spells the cost, with a `~` if at least that much of it is estimated."""
    amounts = figures.amounts
    is_estimated = amounts.estimated_micro_cents >= least_micro_cents
    return "~" * is_estimated + spell(amounts.micro_cents, currency)


def short_count(count: int) -> str:
    if count < 1000:
        return str(count)
    return f"{round(count / 1000)}k" if count < 999_500 else f"{count / 1_000_000:.1f}M"


def share(part: int, whole: int) -> str:
    percent = round(100 * min(part, whole) / whole) if whole else 0
    return "<1%" if part and not percent else f"{percent}%"


def window(query: Query) -> list[str]:
    def minute(at_ms: int) -> str:
        return local(at_ms, query.zone).strftime("%Y-%m-%d %H:%M")

    if query.window is None:
        return []
    start_ms, end_ms = query.window
    # The end is exclusive, so the last minute inside the window is shown.
    end = "now" if end_ms is None else minute(max(0, end_ms - 1))
    return [f"From {minute(start_ms) if start_ms else 'the start'} to {end} ({query.zone})."]


def shares(report: Report, least_micro_cents: int = 1) -> list[str]:
    """Says how much of the total went to subagents, and leads to the causes if it has none."""
    query, total, notes = report.query, report.total.figures.amounts, []

    def part(micro_cents: int) -> str:
        amount = spell(micro_cents, query.currency)
        return f"{amount} of the total ({share(micro_cents, total.micro_cents)})"

    if total.subagent_micro_cents >= least_micro_cents:
        notes.append(f"Subagents spent {part(total.subagent_micro_cents)}.")
    if total.miss_micro_cents >= least_micro_cents and "cause" not in query.by:
        notes.append(
            f"Cache misses cost {part(total.miss_micro_cents)}. To see why, use --by cause."
        )
    return notes


def about_findings(report: Report) -> list[str]:
    if may_overlap(report.findings.largest()):
        return ["One call can be in several of these findings, so don't add their amounts up."]
    return []


def culprits(finding: Finding, query: Query) -> list[tuple[str, str, int]]:
    """The label, short id and part of each session behind a finding. A team's have no names."""
    named = [] if query.team else [each for each in finding.culprits if each.spending.id]
    ids = row_names.short_ids(each.spending for each in named)
    return [
        (row_names.label_of(session, query.zone), ids[session.id], micro_cents)
        for session, micro_cents in named
    ]


def other_sessions(finding: Finding, shown: int) -> str:
    """Counts the sessions behind a finding that are not named."""
    if finding.sessions <= shown:
        return ""
    if shown:
        return f"and {counted(finding.sessions - shown, 'more session')}"
    return f"in {counted(finding.sessions, 'session')}"


def caveats(report: Report, least_micro_cents: int = 1) -> list[str]:
    """What the total leaves out, or only estimates."""
    currency = report.query.currency
    notes = [
        f"Not included, as it is another currency: {spell(micro_cents, inert(code), as_code=True)}"
        for code, micro_cents in sorted(report.other_currencies.items())
        if micro_cents >= least_micro_cents
    ]
    if report.undated_micro_cents >= least_micro_cents:
        amount = spell(report.undated_micro_cents, currency)
        notes.append(f"Not included: {amount} that may be in this window, but has no dated record.")
    if report.costless_sessions:
        notes.append(f"Not included: {report.costless_sessions} session(s) with no recorded cost.")
    if (estimated := report.total.figures.amounts.estimated_micro_cents) >= least_micro_cents:
        notes.append(
            f"Included: ~{spell(estimated, currency)} that is estimated from token counts."
        )
    return notes
