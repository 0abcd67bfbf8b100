"""Replacing a source keeps how it is read, and the steward and the log are told what happened."""

import json
import re
import secrets

import pytest

from console.client import rows_since
from console.review import Review
from sitefit import Study
from sitefit._lab.sites import consortium
from sitefit._lab.synthetic import patients
from sitefit_protocol.sources import Source
from sitefit_runtime.calls import Terms
from support.browser import chromium_page
from support.looking import look
from support.operating import site_command
from support.redcap_server import redcap_server
from support.sites import cox_study, proposed, run


@pytest.fixture
def name():
    return f"registré-{secrets.token_hex(3)}"


def export(folder, month, seed):
    """A month's file, in which 999 stands for 10 unknown ages. Also returns the true mean age."""
    rows, file = patients(150, seed), folder / f"registry-{month}.csv"
    rows.assign(age=rows.age.mask(rows.index < 10, 999)).to_csv(file, index=False)
    return file, rows.age[10:].mean()


def stored(site, name):
    return next(each for each in site.steward.sources() if each.name == name)


def test_the_mean_is_right_after_a_script_replaces_the_file(warm_host, tmp_path):
    (may, _), (june, true_mean) = export(tmp_path, "may", 301), export(tmp_path, "june", 302)
    with consortium(["north"]) as parties:
        site = parties.sites["north"]
        first = ("--set", "missing=999", "--refresh-hours", "24", "--replace")
        said_first = site_command(site.home, "source", "add", "registry", may, *first)
        study = proposed(
            parties,
            Study(
                title="Mean age", method="glm", formula="age ~ 1", options={"family": "gaussian"}
            ),
        )
        site.steward.approve(study.id, Terms(source="registry"))
        said = site_command(site.home, "source", "add", "registry", june, "--replace")
        site_command(site.home, "source", "refresh", "registry")

        assert run(parties, study).to_dict()["coef"] == pytest.approx([true_mean])
        assert stored(site, "registry").refresh_hours == 24
        assert 'Settings kept: missing = ["999"]' in said and f"{study.id[:12]}  Mean age" in said
        assert "no source registry to replace" in said_first


def test_the_log_tells_a_new_source_from_a_replaced_one(site, auditor, head, name, tmp_path):
    (may, _), (june, _) = export(tmp_path, "may", 303), export(tmp_path, "june", 304)
    settings = ("--set", "missing=98765", "--set", "id=id")
    site_command(site.home, "source", "add", name, may, *settings, "--replace")
    assert not [row for row in rows_since(site, head, "source.add") if '"replace"' in row.detail]

    site_command(site.home, "source", "replace", name, june, "--unset", "id", "--set", "dates=dmy")
    assert json.loads(rows_since(site, head, "source.replace")[-1].detail) == {
        "source": name,
        "kind": "file",
        "location": str(june),
        "earlier_location": str(may),
        "settings_kept": ["missing"],
        "settings_changed": ["dates"],
        "settings_dropped": ["id"],
    }
    assert 'missing = ["98765"]' in site_command(site.home, "source", "show", name)
    assert f"replaced the source {name}" in auditor.get("/log").text
    assert '"98765"' not in auditor.get("/sources").text + auditor.get("/log").text


def test_a_replacement_that_is_refused_changes_nothing(site, name, tmp_path):
    may, _ = export(tmp_path, "may", 305)
    site_command(site.home, "source", "add", name, may, "--set", "missing=999")
    before = stored(site, name)
    for words, cause in (
        ((name, tmp_path / "absent.csv"), "There is no file"),
        ((name, "--unset", "mising"), "no setting `mising` to drop"),
        ((name, "--refresh-hours", "0"), "out of range"),
        (("nothing", may), "There is no source"),
    ):
        assert cause in site_command(site.home, "source", "replace", *words, ok=False)
    assert "no location" in site_command(
        site.home, "source", "add", name, "", "--replace", ok=False
    )
    assert stored(site, name) == before


def test_a_token_is_never_shown_nor_sent_to_a_new_address_unasked(warm_host):
    with redcap_server(patients(20, 1)) as old, redcap_server(patients(20, 1)) as new:
        new.token = old.token
        with consortium(["north"], {"outbound": {"urls": [old.url, new.url]}}) as parties:
            site, said = parties.sites["north"], []

            def source(*words, **options):
                said.append(site_command(site.home, "source", *words, **options))
                return said[-1]

            source("add", "r", old.url, "--secret", f"--set=ca_file={old.ca_file}", stdin=old.token)
            assert "keeps its token" in source("add", "r", old.url, "--replace", "--set=batch=5")
            assert "can be read" in source("test", "r")

            moved = ("r", new.url, f"--set=ca_file={new.ca_file}")
            assert "--keep-secret" in source("replace", *moved, ok=False)
            assert "needs the project's API token" in source("add", *moved, "--replace", ok=False)
            source("test", "r")
            assert not new.requests
            assert "sent to the new address" in source("replace", *moved, "--keep-secret")
            assert "can be read" in source("test", "r") and new.requests
            assert "stored" in source("show", "r")
            assert old.token not in repr([said, [*site.steward.log.rows()], site.steward.sources()])


def test_a_steward_replaces_an_upload_from_its_row(parties, site, steward, name, tmp_path):
    (may, _), (june, _) = export(tmp_path, "may", 306), export(tmp_path, "june", 307)
    settings = {"missing": 999, "dates": "dmy"}
    site.steward.add_source(
        name, Source(location=may.name, content=may.read_bytes(), settings=settings)
    )
    study = proposed(parties, cox_study("On the May export"))
    site.steward.approve(study.id, Terms(source=name))
    before = [each.name for each in site.steward.sources()]

    with chromium_page() as page:
        url = f"http://{site.home.settings.console}"
        cookies = steward.cookies.items()
        page.context.add_cookies([{"name": n, "value": v, "url": url} for n, v in cookies])
        page.goto(f"{url}/sources")
        row = page.get_by_role("row").filter(has_text=name)
        assert 'missing = ["999"]' in row.inner_text()
        row.get_by_role("link", name="Replace").click()
        box = page.get_by_label("Settings")
        assert box.input_value() == 'missing = ["999"]\ndates = "dmy"'
        look(page, "source-replace")
        page.get_by_label("New file").set_input_files(june)
        box.fill('missing = ["999"]')
        page.get_by_role("button", name="Replace the source").click()
        told = page.locator("#replaced").inner_text()
        assert page.locator("#upload-settings").input_value() == ""
        look(page, "source-replaced")
        head = site.steward.log.head().seq
        page.reload()
        assert "Used by On the May export" in row.inner_text()

    assert 'Settings dropped: dates = "dmy"' in told
    assert "need a refresh" in told and "On the May export" in told
    assert not rows_since(site, head, "source.replace")
    assert [each.name for each in site.steward.sources()] == before
    now = stored(site, name)
    assert (now.location, now.settings) == (june.name, {"missing": ["999"]})
    assert site.steward.refresh(study.id).outcome == "refreshed"


def test_settings_alone_can_be_changed_without_uploading_again(site, steward, name):
    steward.post("/sources/add", {"name": name}, file=("ours.csv", b"a,b\n1,2\n3,4\n"))
    path = f"/sources/{name.replace('é', '%C3%A9')}/replace"
    refused = steward.post(path, {"settings": "mising = 4"}, file=("new.csv", b"a,b\n1,2\n"))
    assert refused.status == 422 and "mising = 4" in refused.text
    assert re.search('type="file"[^>]* required', refused.html)
    assert "none needs a refresh" in steward.submit(path, {"settings": "missing = 4"}).text
    assert stored(site, name).settings == {"missing": ["4"]}
    assert site.steward.test_source(name).rows == 2


def test_reloading_the_review_does_not_upload_its_file_again(parties, site, steward, head):
    study, content = proposed(parties, cox_study("Reloaded")), patients(150, 308).to_csv().encode()
    assert Review.of(steward, study, file=("reloaded.csv", content)).status == 200
    reloaded = steward.reload()
    assert reloaded.status == 200 and "Go on with the draft" in reloaded.text
    assert [row.decision for row in rows_since(site, head, "source.add")] == ["requested", "done"]
