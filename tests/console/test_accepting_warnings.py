"""A warning about patients' values comes before the act, and the log says who accepted it."""

import os
import pty
import re
import subprocess
from contextlib import suppress

import pytest

import sitefit
from console.client import signed_in
from console.review import Review
from sitefit._lab.sites import consortium
from sitefit._lab.synthetic import patients
from sitefit_protocol.errors import SetupError
from sitefit_runtime.calls import Terms
from sitefit_runtime.profiles import built_in_text, load_profile
from support.operating import site_command
from support.sites import BIN, add_frames, cox_study, proposed

WARNING, QUESTION = "could give patients' values away", "[y/N]"


@pytest.fixture
def risky(parties, request):
    """A proposal that is large for the source named few."""
    add_frames(parties, {"north": patients(61, 108)}, "few")
    formula = "Surv(time, status) ~ age + stage + sex + marker"
    return proposed(parties, cox_study(request.node.name, formula))


@pytest.fixture
def harmless(parties, site, request):
    """An approved study whose budget is far too small for a warning."""
    study = proposed(parties, cox_study(request.node.name))
    add_frames(parties, {"north": patients(400, len(request.node.name) + 200)}, study.id[:12])
    approval = site.steward.approve(study.id, Terms(source=study.id[:12])).approval
    assert not approval.exposure
    return study


def in_a_terminal(site, *words, answer):
    """Run the real command on a pseudo-terminal. Returns its exit status and all that it showed.

    `answer` is called when the question appears, and gives what to type.
    """
    ours, theirs = pty.openpty()
    command, shown = [BIN / "sitefit-site", "--home", site.home.root, *words], b""
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        with suppress(OSError), open(ours, "r+b", buffering=0) as screen:  # EIO once it has ended
            while more := screen.read(4096):
                if QUESTION.encode() not in shown and QUESTION.encode() in shown + more:
                    screen.write(answer().encode())
                shown += more
    return process.returncode, shown.decode()


def last_act(site):
    row = site.steward.log.tail(1)[0]
    return row.action, row.decision, row.reason


def test_a_terminal_is_shown_the_warning_and_asked_before_anything_is_approved(site, risky):
    words = ("study", "approve", risky.id, "--source", "few")
    status, shown = in_a_terminal(site, *words, answer=lambda: "\n")
    assert (status, site.steward.study(risky.id).state) == (1, "pending")
    assert shown.index(WARNING) < shown.index(QUESTION)
    assert last_act(site) == ("study.trial", "done", "")

    status, shown = in_a_terminal(site, *words, answer=lambda: "yes\n")
    assert status == 0 and shown.count(WARNING) == 1 and "is approved" in shown
    assert last_act(site) == ("study.approve", "done", "exposure-accepted")


def test_a_yes_does_not_cover_a_warning_that_changed_meanwhile(parties, site, risky):
    def swap_the_rows_and_accept():
        add_frames(parties, {"north": patients(55, 109)}, "few")
        return "y\n"

    words = ("study", "approve", risky.id, "--source", "few")
    status, shown = in_a_terminal(site, *words, answer=swap_the_rows_and_accept)
    assert (status, site.steward.study(risky.id).state) == (1, "pending")
    assert "has changed since you read it" in shown


@pytest.mark.parametrize(
    ("flags", "reason"),
    [([], "exposure-not-asked"), (["--accept-exposure"], "exposure-accepted-in-advance")],
    ids=["no flag", "flag"],
)
def test_a_script_goes_ahead_and_the_log_says_how(site, risky, flags, reason):
    said = site_command(site.home, "study", "approve", risky.id, "--source", "few", *flags)
    assert last_act(site) == ("study.approve", "done", reason)
    assert said.index(WARNING) < said.index("is approved")


def test_a_tick_does_not_cover_the_larger_risk_of_a_waiver_typed_beside_it(site, steward, risky):
    waivers = {f"waive-{rule}": "Agreed by the privacy board" for rule in ("budget", "queries")}
    again = Review.of(steward, risky, "few").approve({"exposure": "yes", **waivers})
    assert site.steward.study(risky.id).state == "pending"
    assert "any number of totals" in again.text
    assert not re.search('name="exposure"[^>]*checked', again.page.html)


def test_the_command_warns_before_a_top_up(site, harmless):
    words = ("study", "top-up", harmless.id, "5000", "--reason", "A second fit")
    before = site.steward.study(harmless.id).approval.budget
    status, shown = in_a_terminal(site, *words, answer=lambda: "no\n")
    assert (status, site.steward.study(harmless.id).approval.budget) == (1, before)

    said = site_command(site.home, *words)
    assert last_act(site) == ("study.top-up", "done", "exposure-not-asked")
    assert said.index(WARNING) < said.index("is approved")
    assert site.steward.study(harmless.id).approval.exposure in shown


def test_the_console_asks_before_a_top_up_that_carries_a_warning(site, harmless):
    steward, path = signed_in(site, "steward"), f"/studies/{harmless.id}/top-up"
    assert steward.post(path, {"numbers": "1", "reason": "A last round"}).status == 303
    assert last_act(site) == ("study.top-up", "done", "")

    before = site.steward.study(harmless.id).approval.budget
    form = {"numbers": "5000", "reason": "A second fit"}
    asked = steward.post(path, form)
    assert site.steward.study(harmless.id).approval.budget == before
    assert WARNING in asked.text
    form |= {"exposure": "yes", "exposure_shown": asked.value("exposure_shown")}
    assert steward.post(path, form | {"numbers": "9000"}).status == 422
    assert steward.post(path, form).status == 303
    assert site.steward.study(harmless.id).approval.budget == before + 5000
    assert last_act(site) == ("study.top-up", "done", "exposure-accepted")


def test_a_profile_can_make_a_script_give_the_flag(warm_host, tmp_path):
    text = built_in_text("standard").replace("acceptance = false", "acceptance = true")
    (tmp_path / "own.toml").write_text(text)
    with consortium(["north"], {"policy": str(tmp_path / "own.toml")}) as parties:
        site = parties.sites["north"]
        add_frames(parties, {"north": patients(61, 108)})
        study = proposed(parties, cox_study(formula="Surv(time, status) ~ age + stage + marker"))
        for act in (["approve", study.id], ["top-up", study.id, "10", "--reason", "A re-run"]):
            before = site.steward.study(study.id)
            said = site_command(site.home, "study", *act, ok=False)
            assert WARNING in said and "add --accept-exposure" in said
            assert site.steward.study(study.id) == before
            assert last_act(site) == (f"study.{act[0]}", "failed", "exposure")
            site_command(site.home, "study", *act, "--accept-exposure")

    # In a dry run the investigator is the steward, and is shown the warning with the result.
    rows = {"north": patients(61, 108)}
    assert sitefit.dry_run(study, rows, policy=tmp_path / "own.toml").to_dict()["n"] == 61


@pytest.mark.parametrize("name", ["standard", "strict"])
def test_a_profile_of_format_3_keeps_its_rules_and_needs_no_flag(name, tmp_path):
    text = re.sub(r"\[warnings\]\n(.+\n)+", "", built_in_text(name))
    (tmp_path / "own").write_text(text)
    with pytest.raises(SetupError, match="warnings"):
        load_profile("own", tmp_path)
    (tmp_path / "own").write_text(text.replace("version = 5", "version = 3"))
    stored, built_in = load_profile("own", tmp_path), load_profile(name, tmp_path)
    assert stored.all_rules() == built_in.all_rules()
    assert not stored.warnings.require_acceptance and not built_in.warnings.require_acceptance
