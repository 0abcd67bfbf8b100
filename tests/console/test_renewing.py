"""Approvals that are about to expire warn their steward, and are renewed in one act."""

import time

import pytest
from msgspec.structs import replace

from console.client import rows_since, signed_in
from console.review import Review
from sitefit._lab.sites import consortium
from sitefit_console.console import Console
from sitefit_protocol.errors import SetupError
from sitefit_protocol.sources import ColumnRule
from support.clocks import movable_clocks
from support.fitting import patients
from support.operating import site_command
from support.plans import plan, summary
from support.sites import approved, cox_study, run, upload
from support.wire import eventually

DAY = 86_400


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    with (
        movable_clocks(tmp_path_factory.mktemp("clocks")) as (host, let_pass),
        consortium(["north"], {"limits": {"idle_seconds": 1}}, host=host) as parties,
    ):
        parties.sites["north"].start("console")
        yield parties, let_pass


@pytest.fixture
def parties(world):
    return world[0]


@pytest.fixture
def let_pass(world):
    return world[1]


def test_a_steward_is_warned_once_and_renewing_only_moves_the_date(parties, site, let_pass, head):
    def flags():
        console.flag_expiring_approvals()
        return [f for f in console.flags.open() if (f.kind, f.study) == ("expiring", study.id)]

    console = Console(site.home, site.steward.log)
    upload(site, rows := patients(1, 200), "renewed")
    study = approved(parties, cox_study(), "renewed", days=30, waivers={"rows": "As agreed"})
    run(parties, study)
    assert not flags() and "study renew" not in site_command(site.home, "study", "list")

    let_pass(17 * DAY)
    steward, path = signed_in(site, "steward"), f"/studies/{study.id}"
    (flag,) = flags()
    console.flags.acknowledge(site.steward, flag.id, "")
    assert not flags()
    assert "It expires soon" in steward.get(path).text
    for words in (["list"], ["show", study.id]):
        assert f"study renew {study.id[:12]}" in site_command(site.home, "study", *words)

    upload(site, rows[50:], "renewed")  # which a renewal must not read
    before = site.steward.study(study.id).approval
    for days in ("5", "0", "nan", "9999"):
        assert steward.post(f"{path}/renew", {"days": days}).status == 422
    page = steward.submit(f"{path}/renew", {"days": steward.get(path).value("days")})
    after = site.steward.study(study.id).approval
    assert after == replace(before, expires=after.expires) and "expires soon" not in page.text
    assert after.expires == pytest.approx(time.time() + 30 * DAY, abs=600)
    assert rows_since(site, head, "study.renew")[-1].decision == "done"

    let_pass(17 * DAY)
    assert len(flags()) == 1
    site.steward.suspend(study.id)
    assert "is suspended" in site_command(site.home, "study", "renew", study.id, "--days", "60")
    site.steward.withdraw(study.id)
    assert "no approval to renew" in site_command(site.home, "study", "renew", study.id, ok=False)


def test_an_expired_study_is_approved_again_on_its_earlier_terms(parties, site, let_pass):
    upload(site, patients(3, 200).rename(columns={"age": "years"}), "expired")
    terms = {"days": 20, "mapping": {"age": ColumnRule(column="years")}, "struck": ("b",)}
    terms["waivers"] = {"rows": "The board has agreed", "difference": "For these rows alone"}
    analyses = {"a": summary("age + time"), "b": summary("marker")}
    study = approved(parties, plan(analyses, "site", title="Expired"), "expired", **terms)
    run(parties, study)
    before = site.steward.study(study.id).approval

    def expire():
        let_pass(21 * DAY)
        eventually(lambda: site.steward.study(study.id).approval is None)
        assert not (site.home.worker / "snapshots" / before.snapshot).exists()

    def require_earlier_terms():
        after = site.steward.study(study.id).approval
        mapping = {name: rule for name, rule in after.terms.mapping.items() if rule != ColumnRule()}
        expected = replace(before.terms, waivers={"rows": "The board has agreed"})
        assert replace(after.terms, mapping=mapping) == expected
        assert (after.spent, after.budget) == (before.spent, before.budget)

    expire()
    other = {"time": ColumnRule(column="w")}  # which the source remembers, and must not pass on
    approved(parties, plan({"a": summary("time")}, "site"), "expired", mapping=other, days=1)
    assert "approved again" in site_command(site.home, "study", "renew", study.id)
    require_earlier_terms()

    expire()
    steward = signed_in(site, "steward")
    assert "Approve it again" in steward.get(f"/studies/{study.id}").text
    Review.of(steward, study, "expired").approve()
    require_earlier_terms()

    expire()
    site.steward.remove_source("expired")
    assert site.steward.study(study.id).expired_terms is None
    with pytest.raises(SetupError, match="no approval to renew"):
        site.steward.renew(study.id)
