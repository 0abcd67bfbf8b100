"""Hospitals do not upgrade together, so any mix with version 0.1 must take its path to a result.

A party of version 0.1 cannot seal, so these fits run in open rounds. The mixes with later releases
are in test_rolling_upgrade.py.
"""

import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from releases.installs import FIRST_RELEASE, Install, Site, id_in, proposing
from releases.studies import CORRECTED, STUDIES, differing
from support.fitting import patients

PAIRS = [("old", "old"), ("new", "new"), ("old", "new")]


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """North and river under each release, and every study approved for each pair of them."""
    folder = tmp_path_factory.mktemp("mixed")
    installs = {"old": Install.of(FIRST_RELEASE), "new": Install.current()}
    home = folder / "master"
    installs["old"].do(home, ["sitefit", "init", "--name", "Study lead"])

    def make(key):
        age, name = key
        rows = patients(len(name) + ord(name[0]), rows=400)
        return Site(installs[age], folder / f"{age}-{name}", name, home, rows)

    with ExitStack() as stack, ThreadPoolExecutor(2) as threads:
        keys = [(age, name) for age in installs for name in ("north", "river")]
        sites = dict(zip(keys, threads.map(make, keys), strict=True))
        for site in sites.values():
            stack.enter_context(site.serving())
        world = SimpleNamespace(installs=installs, home=home, folder=folder)
        world.sites = {pair: [sites[pair[0], "north"], sites[pair[1], "river"]] for pair in PAIRS}
        world.files = {}
        for pair, theirs in world.sites.items():
            world.files[pair] = {name: folder / f"{name}-{'-'.join(pair)}.toml" for name in STUDIES}
            steps = [
                s for n, f in world.files[pair].items() for s in proposing(f, STUDIES[n], theirs)
            ]
            # Each release proposes to the other's sites.
            ends = installs["new" if pair == ("old", "old") else "old"].do(home, *steps)
            approvals = [["study", "approve", id_in(end)] for end in ends[1::2]]
            list(threads.map(lambda site, approvals=approvals: site.do(*approvals), theirs))
        world.expected = fits(world, "old", ("old", "old"))
        yield world


def fits(world, master, pair, **more):
    steps = (["fit", path] for path in world.files[pair].values())
    ends = world.installs[master].do(world.home, *steps, ok=False, **more)
    return dict(zip(STUDIES, ends, strict=True))


def test_the_studies_finish_and_take_the_solvers_harder_turns(world):
    assert [name for name, end in world.expected.items() if end["error"]] == []
    steps = {step for end in world.expected.values() for step in end["history"].get("step", ())}
    assert steps == {"accepted", "shortened", "too far"}
    assert world.expected["separated"]["values"]["diverging"] == ["stageII"]


@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
@pytest.mark.parametrize("master", ["old", "new"])
def test_every_mix_gives_the_releases_result(world, master, pair):
    found = fits(world, master, pair)
    corrected = CORRECTED.get(FIRST_RELEASE, set()) if {master, *pair} != {"old"} else set()
    assert differing(found, world.expected) == corrected, found
    is_unconfirmed = master == "new" and "old" in pair
    assert bool(found["dot"]["values"]["warnings"]) == is_unconfirmed
    assert found["cox"]["values"]["warnings"] == []


def test_a_change_in_a_solvers_path_is_noticed(world):
    sooner = "from sitefit_methods.regression import newton; newton._CONVERGED = 1e-2"
    assert "cox" in differing(fits(world, "new", ("old", "old"), before=sooner), world.expected)


def reordered(path, copy):
    text = path.read_text()
    first, second = "[variables.treated]", "[variables.age]"
    copy.write_text(text.replace(first, "@").replace(second, first).replace("@", second))
    assert copy.read_text() != text
    return copy


def test_this_master_holds_old_sites_studies_to_the_order_that_it_proposed(world, tmp_path):
    turned = reordered(world.files["old", "old"]["dot"], tmp_path / "turned.toml")
    (end,) = world.installs["new"].do(world.home, ["fit", turned], ok=False)
    assert "design: " in end["error"] and "in the order treated, age" in end["error"]


def test_new_sites_that_hold_two_orders_stop_an_old_masters_run(world, tmp_path):
    old, (north, river) = world.installs["old"], world.sites["new", "new"]
    home = shutil.copytree(world.home, tmp_path / "master")
    path = tmp_path / "two-orders.toml"
    add_sites, propose = proposing(path, STUDIES["dot"], [north, river])
    old.do(home, add_sites)
    turned = reordered(path, tmp_path / "turned.toml")
    for site, theirs in ((north, path), (river, turned)):
        other = river if site is north else north
        other.do(["master", "revoke", "Study lead"])
        (end,) = old.do(home, [*propose[:2], theirs], ok=False)
        other.do(["master", "add", home / "master-card.json"])
        site.do(["study", "approve", id_in(end)])
    (end,) = old.do(home, ["fit", path], ok=False)
    assert "bad-transcript" in end["error"]
    assert '"reason":"design"' in north.run("audit", "export").replace('": "', '":"')


def test_an_old_site_says_that_it_cannot_take_a_proposal_back(world):
    retract = ["sitefit", "retract", world.files["old", "old"]["count"]]
    (end,) = world.installs["new"].do(world.home, retract, ok=False)
    assert "Upgrade sitefit" in end["error"]


def test_rounds_are_sealed_only_where_every_party_can_and_never_after_that_open(world, tmp_path):
    old, new = world.installs["old"], world.installs["new"]
    for pair, is_sealed in ((("new", "new"), True), (("old", "new"), False)):
        path, sites = tmp_path / f"{pair[0]}.toml", world.sites[pair]
        study = id_in(new.do(world.home, *proposing(path, STUDIES["count"], sites))[-1])
        *_, said = (site.do(["study", "approve", study])[0]["out"] for site in sites)
        assert ("are not sealed" not in said) == is_sealed
        assert new.do(world.home, ["fit", path])[0]["values"]["n"] > 0
        (end,) = old.do(world.home, ["fit", path], ok=False)
        assert ("sealed" in end["error"]) == is_sealed == bool(end["error"])


def test_an_old_site_cannot_be_in_a_plan(world, tmp_path):
    definition = {"version": 2, "analyses": {"n": {"method": "count"}}}
    steps = proposing(tmp_path / "plan.toml", definition, world.sites["old", "new"])
    said = world.installs["new"].do(world.home, *steps, ok=False)[-1]["error"]
    assert re.search(r"north .*[Uu]pgrade", said) and re.search("river +pending", said)
