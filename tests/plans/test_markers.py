"""A marked value and a marked small count appear in nothing that a master, page or log shows."""

import re
import struct

import numpy as np
import pytest

import sitefit
from console.client import signed_in
from sitefit._lab.launcher import Host
from sitefit._link import SiteLink
from sitefit_protocol import fixedpoint
from sitefit_runtime.calls import Terms
from sitefit_runtime.profiles import built_in_text
from support.fitting import LEVELS, patients
from support.plans import analysis, cox, cut, follow_up, members, plan, rules_of, summary
from support.sites import approved, run

VALUE = 61.736291048
# With a minimum this high, a count is small and still too long a number to appear by chance.
MINIMUM, SMALL, SIZES = 9000, 7919, (11_003, 12_007)
COUNTS = (SMALL, *SIZES)


def spellings(number):
    forms = [struct.pack(order, number) for order in ("<d", ">d")]
    return [*forms, fixedpoint.to_bytes(fixedpoint.encode(np.array([float(number)])))]


def found_in(content, counts):
    found = [n for n in (VALUE, *counts) if any(each in content for each in spellings(n))]
    found += [VALUE] * (b"7362910" in content)
    for count in counts:
        found += re.findall(rb"(?<![\w.])(?:%d|%s)(?!\w)" % (count, f"{count:,}".encode()), content)
    return found


@pytest.mark.timeout(300)
def test_no_marker_is_shown(tmp_path, capfd, monkeypatch):
    (profile := tmp_path / "high.toml").write_text(
        built_in_text("standard").replace("minimum = 3\n\n[col", f"minimum = {MINIMUM}\n\n[col")
    )
    rows = patients(0, 60_000).assign(rare=lambda rows: rows.index % 7 == 0)
    rows["rare"] &= rows.rare.cumsum() <= SMALL
    rows.loc[7, "age"] = VALUE
    carried, read = [], SiteLink._read

    async def recording(self, response):
        carried.append(str(response.raw_headers).encode() + (body := await read(self, response)))
        return body

    monkeypatch.setattr(SiteLink, "_read", recording)
    analyses = {
        "count": analysis("count"),
        "model": cox("age + sex"),
        "small": summary("age + rare"),
        "aimed": summary("marker", "age > 61.7362 & age < 61.7363"),
    }
    host = Host()  # its own, so that the sites' logs are this test's standard error
    try:
        with members(cut(rows, *SIZES), {"policy": str(profile)}, host) as parties:
            study = approved(parties, plan(analyses, variables=LEVELS), follow_ups=True)
            results = run(parties, study)
            assert rules_of(results) == {"small": "cell", "aimed": "rows"}
            refusal = follow_up(parties, study, cox("rare"))
            assert isinstance(refusal, sitefit.SiteRefused)
            results.save(tmp_path / "results.json")
            results.report(tmp_path / "report.html")
            site = parties.sites["c"]
            site.start("console")
            steward, log = signed_in(site, "steward"), list(site.steward.log.rows())
            paths = ["/", "/log", "/metrics", f"/studies/{study.id}"]
            paths += [f"/log/{row.seq}" for row in log] + [
                *{f"/studies/{study.id}/runs/{r.run}" for r in log if r.run}
            ]
            pages = [steward.get(path) for path in paths]
            pages.append(steward.post(f"/studies/{study.id}/try", {"source": "data"}))
            assert {page.status for page in pages} == {200}
            places = {
                "carried": b"".join(carried),
                "errors": f"{refusal} {results.summary()}".encode(),
                "pages": "".join(page.text for page in pages).encode(),
                "trial": str(site.steward.assess(study.id, Terms(source="data"))).encode(),
                "audit": str([[*s.steward.log.rows()] for s in parties.sites.values()]).encode(),
                "results": (tmp_path / "results.json").read_bytes(),
                "report": re.sub(
                    rb"(?s)<svg.*?</svg>", b"", (tmp_path / "report.html").read_bytes()
                ),
            }
    finally:
        host.close()
    places["logs"] = str(capfd.readouterr()).encode()

    assert found_in(places["results"], [60_000]), "a count that is there is found"
    assert found_in(places["pages"], [60_000 - sum(SIZES)]), "a steward sees the site's own size"
    assert {name: found_in(content, COUNTS) for name, content in places.items()} == {
        name: [] for name in places
    }
