"""Runs every check, and judges each way in which an agent is run here."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from textwrap import TextWrapper
from typing import NamedTuple

from hydra_budgeter.checkouts import labels_at
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.identity import HYDRA, WRAPPED
from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.doctor import budget_checks, home_checks, hydra_checks, terminal, wording
from hydra_budgeter.doctor.findings import FAIL, NOTE, Finding
from hydra_budgeter.doctor.verdict import Evidence, Gap, Route, State, Use, judged, recent_uses
from hydra_budgeter.home import Home
from hydra_budgeter.report.status import Status, gather, rules_in_force
from hydra_budgeter.setup import registration
from hydra_budgeter.store.ledger_sync import look_up

_FINDING_INDENT, _VERDICT_INDENT = 6, 17


class Examination(NamedTuple):
    """All that `doctor` shows."""

    findings: list[Finding]
    routes: list[Route]
    pause: str
    """Says until when the limits are paused. It is empty if they are not."""

    @property
    def failures(self) -> int:
        return sum(finding.level == FAIL for finding in self.findings)

    def lines(self, folder: Path, has_notes: bool) -> Iterator[str]:
        for finding in self.findings:
            if has_notes or finding.level != NOTE:
                yield _wrapped(finding.level, finding.text, _FINDING_INDENT)
                if finding.fix:
                    yield _wrapped("", f"Fix: {finding.fix}", _FINDING_INDENT)
        yield ""
        headline = wording.headline(self.routes, self.failures, folder)
        yield from self._verdict(headline, wording.full_rows(self.routes))

    def summary(self, folder: Path) -> Iterator[str]:
        """What `setup` ends with."""
        checked = f"Your protection, as checked in {folder}:"
        headline = checked if self.routes else "Nothing is protected yet."
        return self._verdict(headline, wording.brief_rows(self.routes))

    def _verdict(self, headline: str, rows: Iterable[tuple[str, str]]) -> Iterator[str]:
        yield from (_wrapped("", text, 0) for text in (self.pause, headline) if text)
        yield from (_wrapped(f"  {label}", text, _VERDICT_INDENT) for label, text in rows)


def _wrapped(label: str, text: str, indent: int) -> str:
    first, later = label.ljust(indent), " " * indent
    wrapper = TextWrapper(100, first, later, break_long_words=False, break_on_hyphens=False)
    return wrapper.fill(inert(text))


def examine(home: Home, folder: Path, sends_alert: bool) -> Examination:
    status = gather(home, is_thorough=True)
    disk = home_checks.disk(home)
    findings = [*home_checks.location(home, folder), *home_checks.settings(home, status)]
    findings += [disk, *home_checks.file_system(home)]

    hydra_config: registration.Config = {}
    has_guard = status.is_connected or status.guard_fault is not None
    uses_hydra = not status.is_wrap_only and (home.has_hydra or has_guard)
    if not uses_hydra:
        findings += hydra_checks.without_hydra(home, status)
    else:
        try:
            hydra_config = registration.read_config(home.hydra_config)
            findings.append(hydra_checks.registered(home, hydra_config))
        except UserError as error:
            findings.append(Finding(FAIL, "hydra's config can't be read.", str(error)))
        findings += hydra_checks.guard(home, status)
        findings.append(hydra_checks.command_on_path())
        findings += hydra_checks.wrapped_twice(hydra_config)
    hydras_agents = hydra_checks.agents_in_use(home, hydra_config)

    uses = look_up(home, recent_uses)
    routes = [*_hydra_routes(status, hydras_agents)] if uses_hydra else []
    routes += _wrap_routes(status, uses)
    for route, finding in terminal.examine(home, folder):
        routes.append(route)
        findings.append(finding)
    evidence = Evidence(labels_at(str(folder)), status, _own_rules(home), uses, disk.level != FAIL)
    routes = [judged(route, evidence) for route in routes]

    findings += budget_checks.selectors(home, status.rules, hydras_agents)
    findings += home_checks.team(home, status, hydra_config)
    findings += budget_checks.price_list(home, status)
    findings += budget_checks.counting(status)
    findings += budget_checks.limits(status)
    findings += wording.findings(routes)
    has_no_protection = all(each.state in (State.UNGUARDED, State.NO_LIMIT) for each in routes)
    if not (uses_hydra or status.is_wrap_only or status.hooked):
        findings.append(Finding(FAIL, "No agent is guarded.", "run `budgeter setup`."))
    elif has_no_protection and all(finding.level != FAIL for finding in findings):
        findings.append(Finding(FAIL, "No agent is held to a hard limit.", "see the warnings."))
    if sends_alert:
        findings += home_checks.alerts(home, status.rules)
    findings += (Finding(NOTE, text) for text in hydra_checks.BEYOND_REACH)
    return Examination(findings, routes, wording.about_pause(status))


def _hydra_routes(status: Status, agents: set[str]) -> Iterator[Route]:
    if not status.is_connected:
        yield Route(HYDRA, "", Gap.NO_GUARD)
        return
    gap = Gap.FAULTY_GUARD if status.guard_fault else None
    yield from (Route(HYDRA, agent, gap) for agent in sorted(agents) or [""])


def _wrap_routes(status: Status, uses: Sequence[Use]) -> Iterator[Route]:
    """Nothing is installed for `wrap`, so only its use shows which agents it guards."""
    agents = {use.agent for use in uses if use.source == WRAPPED}
    is_only_guard = status.is_wrap_only and not status.hooked
    if not agents and (status.wraps or is_only_guard):
        agents = {""}
    gap = Gap.FAULTY_GUARD if status.is_wrap_only and status.guard_fault else None
    yield from (Route(WRAPPED, agent, gap) for agent in sorted(agents))


def _own_rules(home: Home) -> Rules | None:
    try:
        return rules_in_force(home, None)[0]
    except UserError:
        return None
