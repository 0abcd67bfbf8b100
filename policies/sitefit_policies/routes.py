"""The URL allowlist. Its entries are data, in routes.toml."""

import re
import tomllib
from dataclasses import dataclass
from importlib.resources import files

from sitefit_protocol import limits
from sitefit_protocol.refusals import Denied

_PARTS = {
    "study": "(?P<study>[0-9a-f]{64})",
    "run": "(?P<run>[0-9a-f]{32})",
    "round": "(?P<round>[1-9][0-9]{0,2})",
}
_ROUTES = [
    (route, re.compile(route["path"].format(**_PARTS)))
    for route in tomllib.loads((files(__package__) / "routes.toml").read_text("utf-8"))["routes"]
]


@dataclass(frozen=True)
class Target:
    """What an allowed request asks for."""

    action: str
    max_body_bytes: int
    study: str = ""
    run: str = ""
    round: int = 0
    is_sealed: bool = False


def match_route(method: str, raw_path: str) -> Target:
    for route, pattern in _ROUTES:
        if method == route["method"] and (found := pattern.fullmatch(raw_path)):
            parts = found.groupdict()
            return Target(
                action=route["action"],
                max_body_bytes=route["max_body_kib"] * limits.KIB,
                study=parts.get("study", ""),
                run=parts.get("run", ""),
                round=int(parts.get("round", 0)),
                is_sealed=route.get("sealed", False),
            )
    raise Denied("no-route")
