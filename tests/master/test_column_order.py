"""An id leaves out the order of a study's tables, and must still mean one design."""

import json
import random

import pytest

import sitefit
from sitefit._blocking import wait_for
from sitefit._lab.sites import Consortium, consortium
from sitefit._lab.synthetic import patients
from sitefit._master import Master
from sitefit._standing import propose
from sitefit_methods import registry
from sitefit_protocol.encoding import pack
from sitefit_protocol.messages import Proposal
from sitefit_protocol.study import parse_study, study_from_dict
from sitefit_runtime.calls import Terms
from support import fitting
from support.fitting import method_of
from support.sites import add_patients, approved, cox_study, run
from support.wire import OpenHandRun, ask, last_row


def dotted(*names, title="All variables"):
    return cox_study(title, "Surv(time, status) ~ .", variables={name: {} for name in names})


@pytest.fixture(scope="module")
def parties(warm_host):
    with consortium(["north", "river"]) as started:
        add_patients(started)
        yield started


def test_reordering_after_approval_stops_the_run_at_its_opening(parties, site):
    study = approved(parties, dotted("treated", "age"))
    turned = parties.bind(dotted("age", "treated"))
    assert turned.id == study.id
    with pytest.raises(sitefit.ProtocolError, match="another order"):
        run(parties, turned)
    assert (last_row(site).action, last_row(site).reason) == ("open", "design")
    assert site.steward.study(study.id).approval.spent == 0
    assert {each.error.code for each in wait_for(propose(turned, parties.master))} == {"design"}
    assert run(parties, study).to_dict()["terms"] == ["treated", "age"]


def test_sites_that_hold_two_orders_never_add_unlike_columns(parties):
    orders = [
        parties.bind(dotted(*n, title="Two")) for n in (("treated", "age"), ("age", "treated"))
    ]
    for site, study in zip(parties.sites.values(), orders, strict=True):
        body = pack(Proposal(study=study._spec.to_dict()))
        assert ask(parties.master, site, "PUT", f"/v1/studies/{study.id}", body).code == "ok"
        site.steward.approve(study.id, Terms(source="data"))
    for study in orders:
        with pytest.raises(sitefit.ProtocolError, match="another order"):
            run(parties, study)

    # A master that states no design, and checks none, is stopped by the sites.
    by_hand = OpenHandRun(parties, orders[0])
    by_hand.latest = [by_hand.send(site).signed for site in by_hand.sites]
    for site in by_hand.sites:
        assert by_hand.send(site, number=2).code == "bad-transcript"
        assert last_row(site).reason == "design"


def test_an_order_that_changes_no_column_may_change(parties):
    formula, variables = "Surv(time, status) ~ sex + stage", fitting.LEVELS
    study = approved(parties, cox_study(formula=formula, variables=variables))
    turned = parties.bind(cox_study(formula=formula, variables=dict(reversed(variables.items()))))
    parties.propose(turned)
    assert run(parties, turned).to_dict() == run(parties, study).to_dict()


def test_the_master_remembers_the_order_that_it_proposed(parties, tmp_path):
    own = Consortium(Master.create("With a home", tmp_path / "home"), parties.sites.values())
    own.at_each_site(lambda site: site.steward.add_master(own.master.card))
    own.propose(own.bind(dotted("treated", "age")))
    with pytest.raises(sitefit.StudyError, match="back in the order treated, age"):
        run(own, own.bind(dotted("age", "treated")))


def test_saving_over_a_file_keeps_the_new_order(tmp_path):
    for names in (("treated", "age"), ("age", "treated")):
        dotted(*names).save(tmp_path / "study.toml")
        assert sitefit.Study.load(tmp_path / "study.toml")._method.columns == names


def test_a_result_whose_keys_were_sorted_predicts_the_same(warm_host, tmp_path):
    rows, path = patients(100, 1), tmp_path / "result.json"
    variables = {"time": {}, "marker": {}, "age": {}}
    study = sitefit.Study(title="t", method="svd", formula="~ .", variables=variables)
    result = sitefit.dry_run(study, {"north": rows})
    result.save(path)
    path.write_text(json.dumps(json.loads(path.read_text()), sort_keys=True))
    assert sitefit.Result.load(path).predict(rows).equals(result.predict(rows))


def respelt(value, dice):
    """All that the id does not see: the order of keys, and 1 for 1.0."""
    if isinstance(value, dict):
        return {key: respelt(value[key], dice) for key in dice.sample(list(value), len(value))}
    if isinstance(value, list | tuple):
        return [respelt(each, dice) for each in value]
    return float(value) if type(value) is int and dice.random() < 0.5 else value


@pytest.mark.parametrize("has_dot", [False, True])
@pytest.mark.parametrize(
    "name", [n for n, m in registry.methods().items() if "[analyses." not in m.example]
)
def test_one_id_and_one_design_give_one_result(name, has_dot):
    spec = parse_study(registry.methods()[name].example.encode())
    if has_dot and spec.formula:
        listed = spec.to_dict().get("variables", {"age": {}, "marker": {}})
        spec = spec.replace(formula=spec.formula.partition("~")[0] + "~ .", variables=listed)
    frames, results = fitting.split(fitting.patients(1, 600)), {}
    for seed in range(6):
        try:
            twin = study_from_dict(respelt(spec.to_dict(), random.Random(seed)))
            design = registry.describe(method_of(twin)).design
        except sitefit.StudyError:  # 2.0 where a whole number is needed
            twin, design = spec, registry.describe(method_of(spec)).design
        assert twin.id == spec.id
        values = fitting.fit(twin, frames, policy=None).outcome.values
        assert results.setdefault(design, values) == values
    assert has_dot or len(results) == 1
