"""A site's own benchmark is in its console, and in nothing that anyone else can see."""

import struct
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

from console.client import signed_in
from sitefit_methods.rounds import Solver
from sitefit_protocol import encoding
from support.browser import chromium_page
from support.hubs import at_a_hub
from support.looking import look
from support.models import by_site, centres
from support.plans import analysis, plan
from support.sites import add_frames, approved, run
from support.sites_in_memory import SitesInMemory

ROWS = centres(seed=2, rows=900, sites=5).drop(columns="grade")
FRAMES = dict(zip(("north", "river", "east", "west", "hill"), by_site(ROWS), strict=True))
FRAMES["hill"] = FRAMES["hill"].head(2)
SCORE = "response ~ I(-2.5 + 0.04 * age)"
ANALYSES = {"hospitals": analysis("benchmark", SCORE), "score": analysis("validation", SCORE)}


def own_figures(site):
    risks = special.expit(-2.5 + 0.04 * FRAMES[site].age)
    observed, variance = FRAMES[site].response.sum(), risks @ (1 - risks)
    z = (observed - risks.sum()) / variance**0.5
    ratio = observed / risks.sum()
    return SimpleNamespace(expected=risks.sum(), variance=variance, z=z, ratio=ratio, square=z * z)


def holds_a_figure_of(site, content):
    """As text to seven digits, or as the first six bytes of a float in either order."""
    for figure in vars(own_figures(site)).values():
        packed = struct.pack(">d", figure)[:6]
        if any(
            each in content for each in (repr(float(figure))[:9].encode(), packed, packed[::-1])
        ):
            return True
    return False


@pytest.fixture(scope="module")
def finished(warm_host, tmp_path_factory):
    """`received` has every message that the master decoded. The hub carried those same ones."""
    folder, received, unpack = tmp_path_factory.mktemp("master"), [], encoding.unpack

    def recording(raw, *more, **named):
        received.append(bytes(raw))
        return unpack(raw, *more, **named)

    with at_a_hub(folder, relayed=tuple(FRAMES)) as world:
        add_frames(world.parties, FRAMES)
        study = approved(world.parties, plan(ANALYSES, version=3, variables={}))
        with pytest.MonkeyPatch.context() as patch:
            for name, module in list(sys.modules.items()):
                if name.startswith("sitefit") and vars(module).get("unpack") is unpack:
                    patch.setattr(module, "unpack", recording)
            results = run(world.parties, study)
        assert not results.errors
        results.save(folder / "results.json")
        for name in ("north", "river", "hill"):
            world.parties.sites[name].start("console")
        yield SimpleNamespace(**vars(world), study=study, received=received, folder=folder)


def page_at(finished, site, role="steward"):
    return signed_in(finished.parties.sites[site], role).get(f"/studies/{finished.study.id}")


@pytest.mark.parametrize("site", ["north", "river", "hill"])
def test_each_steward_sees_their_own_point_and_no_other(finished, site):
    page = page_at(finished, site)
    assert page.html.count("<circle") == 1
    for name in FRAMES:
        sentence = f"This site had {own_figures(name).ratio:.2f} times the expected events"
        assert (sentence in page.text) == (name == site)
    assert "How the score does on this site's patients score" in page.text
    assert f"Patients {len(FRAMES[site])} {sum(map(len, FRAMES.values()))}" in page.text


def test_an_auditor_does_not_see_it(finished):
    assert "expected events. That" not in (page := page_at(finished, "north", "auditor")).text
    assert "<circle" not in page.html


def test_it_is_in_nothing_that_the_master_a_partner_or_the_hub_has(finished):
    sites, study = finished.parties.sites, finished.study.id
    assert holds_a_figure_of("north", encoding.pack(sites["north"].steward.own_results(study)))
    assert len(finished.received) > 50
    folders = [finished.folder, finished.hub.home.root, *(e.home.root for e in sites.values())]
    files = [path.read_bytes() for each in folders for path in each.rglob("*") if path.is_file()]
    partner = encoding.pack(sites["river"].steward.own_results(study))
    assert not any(holds_a_figure_of("north", e) for e in (*finished.received, *files, partner))


def test_the_sums_and_the_result_are_the_same_whichever_site_has_which_rows(monkeypatch):
    """So no way of reading them could tell one site's own figure."""

    def seen_by_partners(frames):
        totals, advance = [], Solver.advance
        with monkeypatch.context() as patch:
            patch.setattr(Solver, "advance", lambda s, t: (totals.append(t), advance(s, t)))
            sites, study = SitesInMemory(frames), plan(ANALYSES, version=3, variables={})
            values = sites.run(study, ["hospitals"])["hospitals"].outcome.values
        return np.concatenate(totals).tolist(), values, [e.point for e in sites.own_results]

    frames = [*FRAMES.values()]
    *shared, points = seen_by_partners(frames)
    *shared_if_moved, moved_points = seen_by_partners(frames[::-1])
    assert shared == shared_if_moved
    assert points == moved_points[::-1] != moved_points


def test_the_page_in_a_browser(finished):
    site = finished.parties.sites["north"]
    address, cookies = f"http://{site.home.settings.console}", signed_in(site, "steward").cookies
    with chromium_page(1280, 900) as page:
        page.context.add_cookies(
            [{"name": n, "value": v, "url": address} for n, v in cookies.items()]
        )
        page.goto(f"{address}/studies/{finished.study.id}")
        assert page.get_by_role("img", name="A funnel plot").is_visible()
        look(page, "console-own-benchmark")


def test_it_goes_when_the_rows_are_purged(finished):
    steward = finished.parties.sites["west"].steward
    assert steward.own_results(finished.study.id).keys() == ANALYSES.keys()
    steward.purge("data")
    assert steward.own_results(finished.study.id) == {}
