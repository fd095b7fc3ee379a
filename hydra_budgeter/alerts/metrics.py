"""The Prometheus page. Needs the `prometheus-client` package."""

import asyncio
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, start_http_server
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from hydra_budgeter.core.budgets.standing import standing_of
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import Incident
from hydra_budgeter.core.money import units
from hydra_budgeter.home import now_ms
from hydra_budgeter.team.membership import Membership

_GAUGES = {
    "spent": "Spent in the current period, estimates included",
    "limit": "The hard limit, grants included",
    "held": "Held for running turns",
    "estimated": "The part of the spend that is estimated",
}
_GATE_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.01, 0.05, 0.25, 1, 5)


class Metrics(Collector):
    """Labelled by budget only, so the series stay bounded. With PER, it is the fullest account."""

    def __init__(self, ledger: Ledger, team: Membership, host: str, port: int) -> None:
        """Raises OSError if the port can't be had."""
        self._ledger, self._team, self._loop = ledger, team, asyncio.get_running_loop()
        registry = CollectorRegistry()
        self._counters = {
            kind: Counter(f"budgeter_{kind}s", text, ["budget"], registry=registry)
            for kind, text in (("refusal", "Refused prompts"), ("cutoff", "Turns cut off"))
        }
        self.gate_seconds = Histogram(
            "budgeter_gate_seconds",
            "From a prompt to its verdict",
            buckets=_GATE_BUCKETS,
            registry=registry,
        )
        registry.register(self)
        self._server, _ = start_http_server(port, host, registry)

    def stop(self) -> None:
        """Blocks."""
        self._server.shutdown()
        self._server.server_close()

    def count(self, event: Incident) -> None:
        if counter := self._counters.get(event.kind):
            counter.labels(event.budget).inc()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        """In the server's thread, which must not touch the ledger."""
        yield from asyncio.run_coroutine_threadsafe(self._gauges(), self._loop).result(5)

    async def _gauges(self) -> list[GaugeMetricFamily]:
        ledger, labels = self._ledger, ["budget", "currency"]
        gauges = [
            GaugeMetricFamily(f"budgeter_{n}", text, labels=labels) for n, text in _GAUGES.items()
        ]
        for name, accounts in ledger.budgets.items():
            account = standing_of(accounts, ledger.facts, now_ms()).account
            figures = (
                account.spent_micro_cents,
                account.hard_micro_cents,
                account.held_micro_cents,
                account.estimated_micro_cents,
            )
            unit = accounts.budget.unit(ledger.rules.currency)
            for gauge, micro_cents in zip(gauges, figures, strict=True):
                if micro_cents is not None:
                    gauge.add_metric([name, unit], units(micro_cents))
            for counter in self._counters.values():
                # Prometheus sees the first rise only of a series that started at zero.
                counter.labels(name)
        if link := self._team.link:
            is_up = link.team.has_answered and not link.outage
            text = "1 while the team's server answers in time"
            gauges.append(GaugeMetricFamily("budgeter_team_up", text, value=is_up))
        return gauges
