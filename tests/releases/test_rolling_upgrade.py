"""A consortium of a release, with its hub, is upgraded one party after another.

After each step, the single studies that were approved under the release must still give the
release's results. Its plan waits until every site has upgraded, and then gives them too. The tests
are those steps, so they run in order.
"""

import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pandas as pd
import pytest
import tomli_w

import sitefit
from releases.installs import LATER_RELEASES, Install, Site, id_in
from releases.studies import CORRECTED, STUDIES, differing, study
from sitefit._blocking import wait_for
from sitefit._hubs import ConsortiumAtHub
from sitefit._master import Master
from support import every_method
from support.fitting import patients
from support.plans import summary
from support.sites import free_port
from support.wire import eventually

NAME = "Bladder group"
# The plan holds every method, so a few single studies are enough beside it.
SINGLES = {name: STUDIES[name] for name in ("cox", "shortened", "curve", "dot")}
# In a plan these give more than the release did. As single studies they must give just the same.
SINGLES |= {
    "weibull": study("parametric-survival", "Surv(time, status) ~ age"),
    "ordinal": study("ordinal", "stage ~ age + offset(w)"),
    "multinomial": study("multinomial", "stage ~ age", robust=True),
    "fine-gray": study("fine-gray", "Surv(time, status * (1 + response)) ~ age"),
    "overdispersed": study("glm", "I(visits^2) ~ age", family="negative-binomial"),
    "no-intercept": study("glm", "cost ~ 0 + sex", family="gamma", link="log"),
}
ONE_PATIENT_IN_A_PAIR = study("glm", "cost ~ I(age > 75) + I(marker > 2.9) + w")
PLAN = {"version": 2, "disclosure": "pooled", "variables": every_method.VARIABLES}


class UpgradingConsortium:
    """A hub, an investigator and two sites that open no port, all of one release at first."""

    def __init__(self, release, folder, stack):
        self.release, self.folder = release, folder
        self.old, self.new = Install.of(release), Install.current()
        self.master_home, self.hub_home = folder / "master", folder / "hub"
        self.running = {
            name: stack.enter_context(ExitStack()) for name in ("hub", "north", "river")
        }
        self._found()

    def _found(self):
        url, hub = f"https://127.0.0.1:{free_port()}", ["sitefit-hub", "--home", self.hub_home]
        *_, account = self.old.do(
            self.master_home,
            ["sitefit", "init", "--name", "Study lead"],
            [*hub, "init", "--url", url],
            [*hub, "user", "add", "study.lead"],
        )
        self.restart_hub(self.old)
        _, invited = self.old.do(
            self.master_home,
            ["sitefit", "consortium", "new", NAME, "--hub", account["out"].split()[-1]],
            ["sitefit", "consortium", "invite", NAME, "north", "river"],
        )
        links = dict(line.split(": ") for line in invited["out"].splitlines())
        self.sites = dict(
            zip(links, at_once(lambda name: self._site(name, url), links), strict=True)
        )
        at_once(lambda name: self._join(self.sites[name], links[name]), links)
        (shown,) = self.old.do(self.master_home, ["sitefit", "consortium", "show", NAME])
        fingerprint = re.search(r"Fingerprint: (.*)", shown["out"])[1]
        self.at_each_site(["consortium", "list"], ["consortium", "confirm", fingerprint])

    def _site(self, name, hub_url):
        """Single studies and plans read different patients, so that no rule relates them."""
        seed, folder = ord(name[0]), self.folder / name
        site = Site(self.old, folder, name, self.master_home, patients(seed, 400), hub_url)
        no_columns = pd.DataFrame(index=range(1000 * seed, 1000 * seed + 400))
        every_method.with_columns(no_columns).to_csv(folder / "trial.csv", index=False)
        self.running[name].enter_context(site.serving())
        return site

    def _join(self, site, link):
        trial = site.home.with_name("trial.csv")
        site.do(["source", "add", "trial", trial], ["consortium", "join", link])

    def at_each_site(self, *commands):
        return at_once(lambda site: site.do(*commands), self.sites.values())

    def wait_for_the_sites(self):
        at_hub = ConsortiumAtHub(Master.load(self.master_home), NAME)
        eventually(lambda: all(each.is_online for each in wait_for(at_hub.look())[0].sites), 60)

    def restart_hub(self, install):
        self.running["hub"].close()
        self.running["hub"].enter_context(install.serving("sitefit-hub", self.hub_home))

    def upgrade_site(self, name):
        self.running[name].close()
        self.sites[name].install = self.new
        self.running[name].enter_context(self.sites[name].serving())

    def approve(self, master, definitions, source):
        """`master` proposes these studies, which are given by name, and both sites approve them."""
        steps = []
        for name, definition in definitions.items():
            (path := self.file(name)).write_text(tomli_w.dumps({"title": name} | definition))
            steps += [
                ["sitefit", "add-site", path, "--consortium", NAME],
                ["sitefit", "propose", path],
            ]
        ids = map(id_in, master.do(self.master_home, *steps)[1::2])
        self.at_each_site(*(["study", "approve", each, "--source", source] for each in ids))

    def file(self, name):
        return self.folder / f"{name}.toml"

    def fit(self, master, names):
        steps = (["fit", self.file(name)] for name in names)
        return dict(zip(names, master.do(self.master_home, *steps, ok=False), strict=True))

    def fit_everything(self, master):
        """How each single study and each analysis of the plan ended, by its name."""
        ends = self.fit(master, [*SINGLES, "plan"])
        plan = ends.pop("plan")
        assert not plan["error"]
        return ends | plan["analyses"]


def at_once(work, items):
    with ThreadPoolExecutor(2) as threads:
        return list(threads.map(work, items))


@pytest.fixture(scope="module", params=LATER_RELEASES)
def world(request, tmp_path_factory):
    with ExitStack() as stack:
        world = UpgradingConsortium(request.param, tmp_path_factory.mktemp("rolling"), stack)
        world.wait_for_the_sites()
        world.approve(world.old, SINGLES, "registry")
        world.approve(world.old, {"plan": PLAN | {"analyses": every_method.RELEASED}}, "trial")
        world.expected = world.fit_everything(world.old)
        for name in ("each_curve", "each_incidence"):  # whose rounds are padded, and so differ
            del world.expected[name]["values"]["rounds"]
        for name in ("each_counts", "each_parametric"):  # a plan goes on to fit their null models
            del world.expected[name]["values"]["rounds"]
        del world.expected["each_counts"]["values"]["null_deviance"]  # the release left it empty
        world.saved = (world.folder / "plan.toml.result.json").rename(world.folder / "saved.json")
        yield world


def require_the_releases_results(world, found):
    corrected = CORRECTED.get(world.release, set()) & found.keys()
    assert differing(found, world.expected) == corrected, found


def ages_from_a_new_plan(world, master, name):
    world.approve(master, {name: PLAN | {"analyses": {"ages": summary("age")}}}, "trial")
    (end,) = master.do(world.master_home, ["fit", world.file(name)], ok=False)
    return end["analyses"]["ages"]


def test_the_release_finishes_every_study_and_analysis(world):
    assert world.expected.keys() == SINGLES.keys() | every_method.RELEASED.keys()
    assert {name: end["error"] for name, end in world.expected.items() if end["error"]} == {}


def test_a_new_master_and_one_new_site_work_through_the_old_hub(world):
    world.upgrade_site("river")
    world.wait_for_the_sites()
    require_the_releases_results(world, world.fit(world.new, SINGLES))


def test_a_plan_names_the_site_that_must_upgrade(world):
    said = ages_from_a_new_plan(world, world.new, "from-a-new-master")["error"]
    assert re.search("older-sites.*The screening at north misses known leaks", said)


def test_a_plan_of_version_3_names_the_site_that_cannot_read_it(world):
    definition = PLAN | {"title": "Rounded", "version": 3, "analyses": {"ages": summary("age")}}
    (path := world.file("rounded")).write_text(tomli_w.dumps(definition))
    steps = ["sitefit", "add-site", path, "--consortium", NAME], ["sitefit", "propose", path]
    said = world.new.do(world.master_home, *steps, ok=False)[-1]["error"]
    assert re.search("north +error .*version 3.*upgrade", said) and re.search(
        "river +pending", said
    )


def test_a_single_study_waits_too_if_its_covariance_matrix_must_be_withheld(world):
    world.approve(world.new, {"pair": ONE_PATIENT_IN_A_PAIR}, "registry")
    said = world.fit(world.new, ["pair"])["pair"]["error"]
    assert re.search("older-sites.*Upgrade sitefit at every party", said)


def test_the_upgraded_hub_keeps_its_members_and_carries_an_old_site(world):
    world.restart_hub(world.new)
    world.wait_for_the_sites()
    world.approve(world.old, {"count": STUDIES["count"]}, "registry")
    assert world.fit(world.old, ["count"])["count"]["values"]["n"] > 400


def test_the_old_master_works_once_all_else_is_new(world):
    world.upgrade_site("north")
    world.wait_for_the_sites()
    require_the_releases_results(world, world.fit_everything(world.old))
    assert ages_from_a_new_plan(world, world.old, "from-an-old-master")["values"]["n"] == 800
    assert "cov" in world.fit(world.new, ["pair"])["pair"]["values"]["withheld"]


def test_the_releases_saved_results_open_and_match_the_upgraded_sites_logs(world, tmp_path):
    saved = sitefit.Results.load(world.saved)
    assert saved["each_cox"].to_dict().items() >= world.expected["each_cox"]["values"].items()
    saved.report(tmp_path / "report.xlsx")
    for (verified,) in world.at_each_site(["audit", "verify", "--receipts", world.saved]):
        assert "intact" in verified["out"]
