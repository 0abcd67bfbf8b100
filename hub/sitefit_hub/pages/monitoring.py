"""Health, metrics and the log. No metric names a member."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from aiohttp import web
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from sitefit_hub import certificate
from sitefit_hub.hub import Hub
from sitefit_hub.member_routes import STATUS
from sitefit_hub.pages.page_request import HubPageRequest
from sitefit_network.access import within
from sitefit_protocol.errors import SitefitError

_LOG_ROWS = 200


def health(request: HubPageRequest) -> web.Response:
    """Answers 200 if the database works, and otherwise 503."""
    is_well = _database_works(request.hub)
    return web.json_response({"ok": is_well}, status=200 if is_well else 503)


def metrics(request: HubPageRequest) -> web.Response:
    """Answers with Prometheus's metrics, or with 403 outside `metrics_networks`."""
    networks = request.hub.settings.metrics_networks
    if request.is_by_unknown_proxy or not within(request.address, networks):
        return web.Response(status=403, text="Metrics are for `metrics_networks` in hub.toml.\n")
    present = CollectorRegistry(auto_describe=False)
    present.register(_Present(request.hub))
    headers = {"Content-Type": "text/plain; version=0.0.4"}
    return web.Response(body=generate_latest(present), headers=headers)


def log(request: HubPageRequest) -> web.Response:
    """Shows the newest rows of the log: everyone's to an admin, and their own to any other user."""
    actor = request.query.get("actor", "") if request.may("admin") else request.person.actor
    query = "SELECT * FROM events WHERE ? IN ('', actor) ORDER BY at DESC LIMIT ?"
    rows = request.hub.store.select(query, actor, _LOG_ROWS)
    return request.page("log", rows=rows, actor=actor, most=_LOG_ROWS)


def _database_works(hub: Hub) -> bool:
    try:
        return bool(hub.store.select("SELECT number FROM format"))
    except SitefitError:
        return False


@dataclass(eq=False)
class _Present:
    hub: Hub

    def collect(self) -> Iterator[Metric]:
        links = list(self.hub.relay.links)
        gauges: dict[str, tuple[str, float]] = {
            "database_up": ("1 if the database answers.", _database_works(self.hub)),
            "sites_linked": ("Sites with a link.", len({each.site for each in links})),
            "links_in_use": (
                "Links that a master holds.",
                sum(bool(each.master) for each in links),
            ),
        }
        with suppress(SitefitError):
            if found := certificate.current(self.hub.home):
                expiry = ("When it expires.", found.not_valid_after_utc.timestamp())
                gauges["certificate_expiry_timestamp_seconds"] = expiry
        for name, (about, value) in gauges.items():
            yield GaugeMetricFamily(f"sitefit_hub_{name}", about, value=float(value))
        yield CounterMetricFamily("sitefit_hub_relayed_bytes", "Both ways.", self.hub.relay.carried)
        refusals = CounterMetricFamily("sitefit_hub_refusals", "Requests refused.", labels=["code"])
        for code in (*STATUS, "other"):
            refusals.add_metric([code], self.hub.refusals[code])
        yield refusals
