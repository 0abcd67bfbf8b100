"""An appliance loses its power in the middle of a fit. `make test-appliance` runs it."""

import json
import os
import re
import signal

import pandas as pd
import pytest

from appliance.box import box_settings
from appliance.machine import emulated_machine
from appliance.steps import card_in
from sitefit import Study
from sitefit._lab.sites import consortium
from sitefit._master import Master
from sitefit_protocol.encoding import to_json
from sitefit_protocol.facts import LOADS
from sitefit_protocol.rosters import Roster
from sitefit_protocol.sources import Source
from sitefit_runtime.calls import Terms
from sitefit_sources.plain_text import SMALLEST_FILE_BYTES
from support.needs import shared
from support.plans import analysis, plan
from support.sites import free_port, run

pytestmark = pytest.mark.timeout(5400)

RULES_SUMS = 2 + 2 * LOADS  # in a step, and not charged


def approved_plan(vm, card, parties, case):
    model, river = Study.load(case / "study.toml")._spec.to_dict(), parties.sites["river"]
    analyses = {"size": analysis("count"), "model": analysis("cox", model["formula"])}
    study = parties.bind(plan(analyses, variables=model.get("variables", {})))
    study = study._with_site(parties.master.card, card)
    roster = Roster(name="Two", members=(card, river.card))
    vm.put("master.json", to_json(parties.master.card))
    vm.put("roster.json", to_json(roster))
    # With a long column that nobody reads, the confined worker takes the quick way through it.
    rows = pd.read_csv(case / "site-a.csv", dtype=str, keep_default_na=False)
    padded = rows.assign(padding="x" * (SMALLEST_FILE_BYTES // len(rows)))
    vm.put("/srv/sitefit-data/uis.csv", padded.to_csv(index=False).encode())
    vm.shell(
        f"""sitefit-site master add master.json
        sitefit-site source add uis /srv/sitefit-data/uis.csv
        sitefit-site consortium add roster.json
        sitefit-site consortium confirm '{roster.fingerprint}'"""
    )
    river.steward.add_roster(roster)
    river.steward.confirm_roster(roster.fingerprint)
    river.steward.add_source("uis", Source(location=str(case / "site-b.csv")))
    parties.propose(study)
    vm.shell(f"sitefit-site study approve {study.id}")
    river.steward.approve(study.id, Terms(source="uis"))
    return study


def test_the_ledger_and_the_log_hold_all_that_the_master_has_receipts_for():
    case, port = shared("cases/paper-cox"), free_port()
    settings = {"name": "north", "url": f"https://127.0.0.1:{port}", "gateway_port": port}
    settings |= {"console_port": free_port(), "memory_mib": 3072, "cpus": 2, **box_settings()}
    settings |= {"master_networks": ["192.0.2.0/25"], "admin_networks": ["10.0.2.2/32"]}
    with (
        emulated_machine() as vm,
        consortium(["river"], master=Master.create("Study lead")) as parties,
    ):
        vm.configure(settings)
        card = card_in(vm.vagrant("up", "--no-destroy-on-error"))
        study, river = approved_plan(vm, card, parties, case), parties.sites["river"].steward
        (pid_file,) = (vm.folder / "run/libvirt/qemu/run").glob("*default.pid")

        def cut_after_the_second_step(event):
            steps = [row for row in river.log.rows() if '"fit"' in row.query]
            if event.kind == "round-done" and steps and event.round == steps[-1].round:
                if len(steps) == 1:
                    vm.shell("echo never flushed > /root/witness")
                else:
                    os.kill(int(pid_file.read_text()), signal.SIGKILL)

        cut_short = run(parties, study, cut_after_the_second_step, timeout=60)
        assert list(cut_short) == ["size"] and cut_short.errors["model"].site == "north"
        vm.vagrant("up")
        vm.shell("systemctl is-system-running --wait || true")
        vm.shell("test ! -s /root/witness")  # so the cut did lose what was only in memory

        def checked():
            """The receipts that match the log, and the numbers charged."""
            kept = (parties.master.home / "receipts" / f"{card.id}.jsonl").read_bytes()
            vm.put("receipts.jsonl", kept)
            said = vm.shell("sitefit-site audit verify --receipts receipts.jsonl")
            matched = int(re.search(r"The chain is intact.*Receipts matched: (\d+)", said)[1])
            assert matched == len(kept.splitlines())
            shown = vm.shell(f"sitefit-site study show {study.id}")
            return matched, int(re.search(r"Budget: ([\d,]+) of", shown)[1].replace(",", ""))

        # In a pooled plan every site is charged alike. River also answered the round after the cut.
        steps = [row for row in river.log.rows() if '"fit"' in row.query]
        receipts, spent = checked()
        assert len(steps) == 3
        assert spent == river.study(study.id).approval.spent - steps[-1].numbers + RULES_SUMS

        results = run(parties, study, timeout=300)
        assert results["size"].receipts == cut_short["size"].receipts
        expected = json.loads((case / "expected.json").read_text())
        for name in ("n", "n_events", "loglik", "coef", "se"):
            assert results["model"].to_dict()[name] == pytest.approx(expected[name], rel=1e-7)
        assert checked()[1] == river.study(study.id).approval.spent
        print(f"power cut: {receipts} receipts matched, and {spent} numbers were charged")
