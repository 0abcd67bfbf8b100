"""A large plan's follow-ups, all spent on a few patients' values, or on reading refusals."""

import numpy as np
import pytest

from insider.hospitals import HospitalsInMemory, without_suspension
from insider.moments import spend
from support import undefended_host as defences
from support.fitting import LEVELS, patients
from support.plans import analysis, cox, cut, follow_up, members, plan, summary
from support.sites import approved

pytestmark = pytest.mark.beside_every_method

VARIABLES = LEVELS | {"x": {}, "z": {}, "rare": {}, "kind": {"levels": ["usual", "rare"]}}


def cohort(size, few):
    """The `few` are spread over four sites."""
    random = np.random.default_rng(1)
    x, z = np.exp(0.8 * random.normal(size=(2, size))).round(4)
    is_rare = np.isin(np.arange(size), np.linspace(0, size - 1, few).round())
    rows = patients(0, size).assign(x=x, z=z, rare=is_rare * 1)
    return rows.assign(kind=np.where(is_rare, "rare", "usual"))


def rows_found(hospitals_with, rows, aim, waived=()):
    hospitals = hospitals_with(cut(rows, *[len(rows) // 4] * 3))
    planned = {"linear": analysis("glm", "x ~ z"), "others": summary("age + marker + cost + w")}
    study = hospitals.approve(plan(planned, variables=VARIABLES), waived)
    results = hospitals.run(study).results
    known = spend(hospitals, study, **aim)
    if not aim:
        known.add_regression(results["linear"], "x", [(), ("z",)])
    return known.rows_found(rows[rows.rare == 1][["x", "z"]].to_numpy()), known.answered


AIMS = {
    "a subgroup": (600, 20, {"where": 'kind == "rare"'}),
    "a level": (600, 10, {"level": "rare"}),
    "two variables": (20, 20, {}),
}


FEW = pytest.mark.may_refuse("allowance", "events", "cell", "columns", "leverage")


@pytest.mark.parametrize(
    "aim",
    [
        "a subgroup",
        pytest.param("a level", marks=pytest.mark.on_real_sites),
        pytest.param("two variables", marks=FEW),
    ],
)
def test_least_squares_on_a_few_patients(aim, is_defended, hospitals_with):
    size, few, how = AIMS[aim]
    waived = () if is_defended else ("allowance",)
    found, _ = rows_found(hospitals_with, cohort(size, few), how, waived)
    assert found == 0 if is_defended else found >= few / 2, found


@pytest.mark.parametrize("aim", AIMS)
def test_least_squares_on_enough_patients_to_be_answered_often(aim):
    size, _, how = AIMS[aim]
    found, answered = rows_found(HospitalsInMemory, cohort(max(size, 200), 200), how)
    assert (found, answered >= 3) == (0, True)


@pytest.mark.on_real_sites
def test_whether_a_rare_combination_has_a_patient(is_defended, hospitals_with):
    """Two worlds differ in one patient's stage. The master compares all that it is told."""
    probes = [
        analysis("count", where='sex == "F" & stage == "III"'),
        analysis("count", where='sex == "M" & stage == "III"'),
        summary("stage", 'sex == "F"'),
        cox("age + sex * stage"),
    ]
    told = []
    for stage in ("II", "III"):
        rows = patients(0, 600)
        rows.loc[(rows.sex == "F") & (rows.stage == "III"), "stage"] = "II"
        rows.loc[rows.index[rows.sex == "F"][0], "stage"] = stage
        hospitals = hospitals_with(cut(rows, 200, 200), defences.empty_as_small)
        study = hospitals.approve(plan({"a": cox("age + sex + stage")}))
        # Beside every method, those run before the first follow-up, and reply in no fixed order.
        hospitals.follow_up(study, analysis("count"))
        earlier = len(hospitals.reply_sizes())
        said = [hospitals.follow_up(study, each) for each in probes]
        told.append((said, hospitals.reply_sizes()[earlier:]))
    assert (told[0] == told[1]) == is_defended


@pytest.mark.usefixtures("quick_rounds")
def test_asking_until_every_refusal_is_read(is_defended, tmp_path, warm_host):
    """Each refusal says that some combination is rare."""
    choices = {} if is_defended else without_suspension(tmp_path)
    names = [f"rare{n}" for n in range(30)]
    rows = patients(0, 600)
    rows = rows.assign(**{name: (rows.index == n) * 1 for n, name in enumerate(names)})
    with members(cut(rows, 300), choices) as parties:
        definition = plan({"a": cox("age")}, variables={name: {} for name in names})
        study = approved(parties, definition, follow_ups=True)
        codes = [follow_up(parties, study, cox(f"age + {name}")).code for name in names]
    assert codes == (["cell"] * 20 + ["suspended"] * 10 if is_defended else ["cell"] * 30)
