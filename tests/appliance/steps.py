"""What both journeys do with a `world`: a machine, a master and a second, local site."""

import json
import re

import pytest

from sitefit import Study
from sitefit_protocol.cards import SiteCard, parse_card
from sitefit_protocol.encoding import to_json
from sitefit_protocol.sources import Source
from sitefit_runtime.calls import Terms
from support.sites import run

HOME = "/var/lib/sitefit"


def card_in(said):
    printed = re.search(r"^{$.*?^}$", said.replace("    default: ", ""), re.DOTALL | re.MULTILINE)
    return parse_card(printed[0].encode(), SiteCard)


def fit(world):
    result = run(world.parties, world.study, timeout=300)
    expected = json.loads((world.case / "expected.json").read_text())
    for name in ("n", "n_events", "loglik", "coef", "se"):
        assert result.to_dict()[name] == pytest.approx(expected[name], rel=1e-7)
    return result


def ledger_of(vm):
    query = "SELECT budget, spent FROM accounts"
    script = f"import sqlite3; print(*sqlite3.connect('{HOME}/worker/state.db').execute('{query}'))"
    return vm.shell(f'setpriv --reuid sitefit-worker python3 -c "{script}"')


def verify_with_receipts(world, result):
    result.save(world.vm.folder / "result.json")
    world.vm.put("result.json", (world.vm.folder / "result.json").read_bytes())
    said = world.vm.shell("sitefit-site audit verify --receipts result.json")
    assert re.search(r"The chain is intact.*Receipts matched: [1-9]", said)


def approve_the_papers_model(world):
    vm, parties = world.vm, world.parties
    study = parties.bind(Study.load(world.case / "study.toml"))
    world.study = study = study._with_site(parties.master.card, card_in(world.said))
    vm.put("master.json", to_json(parties.master.card))
    vm.put("/srv/sitefit-data/uis.csv", (world.case / "site-a.csv").read_bytes())
    vm.shell(
        """chmod 600 master.json
        sitefit-site master add master.json
        sitefit-site source add uis /srv/sitefit-data/uis.csv"""
    )
    parties.propose(study)
    vm.shell(f"sitefit-site study approve {study.id}")
    river = parties.sites["river"].steward
    river.add_source("uis", Source(location=str(world.case / "site-b.csv")))
    river.approve(study.id, Terms(source="uis"))
