"""The whole of what a gateway serves.

A request must match one route exactly, on its raw path: no query string, no escapes, and no doubled
or trailing slash. All else is denied. In a path, {study} is 64 and {run} is 32 lower-case
hexadecimal digits, and {round} is 1 to 999,999.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

from sitefit_protocol import limits
from sitefit_protocol.refusals import Denied


class Route(NamedTuple):
    action: str
    method: str
    path: str
    max_body_kib: int
    is_sealed: bool = False  # the routes of sealed rounds; version 0.1 has only the others
    draws_adder: bool = False  # a study that is proposed this way has its adder drawn by lot
    is_whole_plan: bool = False  # one run carries many analyses of a plan


_PLAN_RUN = "/v1/plans/studies/{study}/runs/{run}"

ROUTES = (
    Route("hello", "GET", "/v1/hello", 0),
    Route("propose", "PUT", "/v1/studies/{study}", 512),
    Route("status", "GET", "/v1/studies/{study}", 0),
    Route("retract", "DELETE", "/v1/studies/{study}", 0),
    Route("message", "PUT", "/v1/studies/{study}/messages", 8),
    Route("messages", "GET", "/v1/studies/{study}/messages", 0),
    Route("open", "PUT", "/v1/studies/{study}/runs/{run}", 0),
    Route("round", "PUT", "/v1/studies/{study}/runs/{run}/rounds/{round}", 131072),
    Route("close", "DELETE", "/v1/studies/{study}/runs/{run}", 0),
    Route("hello", "GET", "/v1/sealed/hello", 0, is_sealed=True),
    Route("propose", "PUT", "/v1/sealed/studies/{study}", 512, is_sealed=True),
    Route("open", "PUT", "/v1/sealed/studies/{study}/runs/{run}", 512, is_sealed=True),
    Route(
        "round",
        "PUT",
        "/v1/sealed/studies/{study}/runs/{run}/rounds/{round}",
        131072,
        is_sealed=True,
    ),
    Route(
        "sum", "PUT", "/v1/sealed/studies/{study}/runs/{run}/sums/{round}", 131072, is_sealed=True
    ),
    Route("hello", "GET", "/v1/drawn/hello", 0, is_sealed=True, draws_adder=True),
    Route("propose", "PUT", "/v1/drawn/studies/{study}", 512, is_sealed=True, draws_adder=True),
    Route("open", "PUT", _PLAN_RUN, 512, is_sealed=True, is_whole_plan=True),
    Route(
        "round", "PUT", _PLAN_RUN + "/rounds/{round}", 131072, is_sealed=True, is_whole_plan=True
    ),
    Route("sum", "PUT", _PLAN_RUN + "/sums/{round}", 131072, is_sealed=True, is_whole_plan=True),
)

_PARTS = {
    "study": "(?P<study>[0-9a-f]{64})",
    "run": "(?P<run>[0-9a-f]{32})",
    "round": "(?P<round>[1-9][0-9]{0,5})",
}
_PATTERNS = [(route, re.compile(route.path.format(**_PARTS))) for route in ROUTES]


@dataclass(frozen=True)
class Target:
    """What an allowed request asks for."""

    action: str
    max_body_bytes: int
    study: str = ""
    run: str = ""
    round: int = 0
    is_sealed: bool = False
    draws_adder: bool = False
    is_whole_plan: bool = False


def match_route(method: str, raw_path: str) -> Target:
    for route, pattern in _PATTERNS:
        if method == route.method and (found := pattern.fullmatch(raw_path)):
            parts = found.groupdict()
            return Target(
                action=route.action,
                max_body_bytes=route.max_body_kib * limits.KIB,
                study=parts.get("study", ""),
                run=parts.get("run", ""),
                round=int(parts.get("round", 0)),
                is_sealed=route.is_sealed,
                draws_adder=route.draws_adder,
                is_whole_plan=route.is_whole_plan,
            )
    raise Denied("no-route")
