"""Health and metrics, for the hospital's monitoring. They need no sign-in."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

from aiohttp import web
from cryptography import x509
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from sitefit_console import address, revisions
from sitefit_console.console import Console
from sitefit_console.page_request import PageRequest
from sitefit_console.store import read_mark
from sitefit_console.watch import stream
from sitefit_console.watch.flags import KINDS
from sitefit_protocol.errors import SitefitError

_KILL_CAUSES = ("time-cap", "forbidden-call", "crash")


def health(request: PageRequest) -> web.Response:
    parts = {
        "worker": request.console.worker_health() is not None,
        "audit": request.console.audit_works(),
    }
    is_well = all(parts.values())
    return web.json_response({"ok": is_well, **parts}, status=200 if is_well else 503)


def metrics(request: PageRequest) -> web.Response:
    present = CollectorRegistry(auto_describe=False)
    present.register(_Present(request.console))
    with suppress(SitefitError):
        request.console.follower.freshen()
    body = generate_latest(request.console.counters.registry) + generate_latest(present)
    return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4"})


@dataclass(eq=False)
class _Present:
    """The state of things now. What cannot be read is left out, and the rest still served."""

    console: Console

    def collect(self) -> Iterator[Metric]:
        for part in (self._worker, self._audit, self._flags, self._certificates, self._hubs):
            with suppress(SitefitError):
                yield from part()

    def _worker(self) -> Iterator[Metric]:
        found = self.console.worker_health()
        yield _gauge("worker_up", "1 if the worker answers.", found is not None)
        if found is None:
            return
        yield _gauge("open_runs", "Runs under way.", found.runs)
        kills = CounterMetricFamily(
            "sitefit_sandbox_kills", "Compute processes lost.", labels=["cause"]
        )
        for cause, count in (dict.fromkeys(_KILL_CAUSES, 0) | found.kills).items():
            kills.add_metric([cause], count)
        yield kills
        records = self.console.studies()
        waiting = len(revisions.waiting(records))
        yield _gauge("pending_studies", "Proposals that await a steward.", waiting)
        ages = {
            r.id[:12]: time.time() - r.approval.frozen_at
            for r in records
            if r.approval and not r.approval.is_purged
        }
        yield _gauges("snapshot_age_seconds", "Since the snapshot was frozen.", "study", ages)

    def _audit(self) -> Iterator[Metric]:
        console = self.console
        yield _gauge("audit_up", "1 if the audit log can be written.", console.audit_works())
        if last := console.chain.last():
            yield _gauge("audit_chain_intact", "1 if it last verified.", not last.problems)
            yield _gauge("audit_verified_timestamp_seconds", "When it was last checked.", last.at)
        behind = {"index": console.follower.backlog()}
        if console.home.settings.audit_stream:
            behind["stream"] = console.log.head().seq - read_mark(console.state, stream.MARK, 0)
        yield _gauges("audit_backlog_rows", "Rows not yet taken in.", "reader", behind)

    def _flags(self) -> Iterator[Metric]:
        counts = Counter(flag.kind for flag in self.console.flags.open())
        family = GaugeMetricFamily(
            "sitefit_open_flags", "Flags not yet acknowledged.", labels=["kind", "urgent"]
        )
        for name, kind in KINDS.items():
            family.add_metric([name, str(kind.is_urgent).lower()], counts[name])
        yield family

    def _hubs(self) -> Iterator[Metric]:
        about = "Consortia whose hub is not in touch with this site."
        yield _gauge("consortia_out_of_touch", about, self.console.hubs.out_of_touch)

    def _certificates(self) -> Iterator[Metric]:
        home = self.console.home
        paths = {"gateway": home.root / home.settings.tls.certificate}
        if address.needs_tls(home.settings):
            paths["console"] = home.console / address.CERTIFICATE_FILE
        expiries = {}
        for part, path in paths.items():
            with suppress(OSError, ValueError):
                certificate = x509.load_pem_x509_certificates(path.read_bytes())[0]
                expiries[part] = certificate.not_valid_after_utc.timestamp()
        name = "certificate_expiry_timestamp_seconds"
        yield _gauges(name, "When the TLS certificate expires.", "part", expiries)


def _gauge(name: str, about: str, value: float) -> Metric:
    return GaugeMetricFamily(f"sitefit_{name}", about, value=float(value))


def _gauges(name: str, about: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"sitefit_{name}", about, labels=[label])
    for labelled, value in values.items():
        family.add_metric([labelled], value)
    return family
