"""A large plan's follow-ups, all spent on a few patients' values, or on reading refusals."""

import numpy as np
import pytest

from insider.moments import spend
from sitefit_runtime.profiles import built_in_text
from support import undefended_host as defences
from support.fitting import LEVELS, patients
from support.plans import analysis, cox, cut, follow_up, members, plan, summary
from support.sites import approved, run
from support.undefended_host import host_for

pytestmark = pytest.mark.beside_every_method

VARIABLES = LEVELS | {"x": {}, "z": {}, "rare": {}, "kind": {"levels": ["usual", "rare"]}}


def hospitals(size, few):
    """The `few` are spread over four sites."""
    random = np.random.default_rng(1)
    x, z = np.exp(0.8 * random.normal(size=(2, size))).round(4)
    is_rare = np.isin(np.arange(size), np.linspace(0, size - 1, few).round())
    rows = patients(0, size).assign(x=x, z=z, rare=is_rare * 1)
    return rows.assign(kind=np.where(is_rare, "rare", "usual"))


def rows_found(rows, aim, waivers):
    with members(cut(rows, *[len(rows) // 4] * 3)) as parties:
        planned = {"linear": analysis("glm", "x ~ z"), "others": summary("age + marker + cost + w")}
        definition = plan(planned, variables=VARIABLES)
        study = approved(parties, definition, follow_ups=True, waivers=waivers)
        results = run(parties, study)
        known = spend(parties, study, **aim)
    if not aim:
        known.add_regression(results["linear"].to_dict(), "x", [(), ("z",)])
    return known.rows_found(rows[rows.rare == 1][["x", "z"]].to_numpy()), known.answered


AIMS = {
    "a subgroup": (600, 20, {"where": 'kind == "rare"'}),
    "a level": (600, 10, {"level": "rare"}),
    "two variables": (20, 20, {}),
}


FEW = pytest.mark.may_refuse("allowance", "events", "cell", "columns", "leverage")


@pytest.mark.usefixtures("quick_rounds")
@pytest.mark.parametrize("aim", ["a subgroup", "a level", pytest.param("two variables", marks=FEW)])
def test_least_squares_on_a_few_patients(aim, is_defended):
    size, few, how = AIMS[aim]
    waivers = {} if is_defended else {"allowance": "To show what it is for"}
    found, _ = rows_found(hospitals(size, few), how, waivers)
    assert found == 0 if is_defended else found >= few / 2, found


@pytest.mark.usefixtures("quick_rounds")
@pytest.mark.parametrize("aim", AIMS)
def test_least_squares_on_enough_patients_to_be_answered_often(aim, warm_host):
    size, _, how = AIMS[aim]
    found, answered = rows_found(hospitals(max(size, 200), 200), how, {})
    assert (found, answered >= 3) == (0, True)


def test_whether_a_rare_combination_has_a_patient(is_defended):
    """Two worlds differ in one patient's stage. The master compares all that it is told."""
    told = []
    with host_for(defences.empty_as_small, is_in=is_defended) as host:
        for stage in ("II", "III"):
            rows = patients(0, 600)
            rows.loc[(rows.sex == "F") & (rows.stage == "III"), "stage"] = "II"
            rows.loc[rows.index[rows.sex == "F"][0], "stage"] = stage
            with members(cut(rows, 200, 200), host=host) as parties:
                study = approved(parties, plan({"a": cox("age + sex + stage")}), follow_ups=True)
                probes = [
                    analysis("count", where='sex == "F" & stage == "III"'),
                    analysis("count", where='sex == "M" & stage == "III"'),
                    summary("stage", 'sex == "F"'),
                    cox("age + sex * stage"),
                ]
                said = [follow_up(parties, study, each) for each in probes]
                rows = parties.sites["a"].steward.log.rows()
                told.append(([*map(str, said)], [r.reply_bytes for r in rows if r.round]))
    assert (told[0] == told[1]) == is_defended


@pytest.mark.usefixtures("quick_rounds")
def test_asking_until_every_refusal_is_read(is_defended, tmp_path):
    """Each refusal says that some combination is rare."""
    profile = built_in_text("standard").replace("after_refusals = 20", "after_refusals = 1000")
    (tmp_path / "patient.toml").write_text(profile)
    choices = {} if is_defended else {"policy": str(tmp_path / "patient.toml")}
    names = [f"rare{n}" for n in range(30)]
    rows = patients(0, 600)
    rows = rows.assign(**{name: (rows.index == n) * 1 for n, name in enumerate(names)})
    with members(cut(rows, 300), choices) as parties:
        definition = plan({"a": cox("age")}, variables={name: {} for name in names})
        study = approved(parties, definition, follow_ups=True)
        codes = [follow_up(parties, study, cox(f"age + {name}")).code for name in names]
    assert codes == (["cell"] * 20 + ["suspended"] * 10 if is_defended else ["cell"] * 30)
