from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import sitefit
from sitefit._lab.sites import consortium
from sitefit._lab.synthetic import patients
from sitefit_protocol.sources import Source
from sitefit_runtime.calls import Terms
from support.sites import add_frames, approved, cox_study, run

FRAME = patients(200, 0).assign(id=np.arange(200) + 1000)


@pytest.fixture
def parties(warm_host):
    with consortium(["north"]) as started:
        add_frames(started, {"north": FRAME})
        yield started


@pytest.fixture
def steward(parties):
    return parties.sites["north"].steward


def spent(steward, study):
    return steward.study(study.id).approval.spent


def test_the_ledger_counts_each_distinct_number_once(parties, steward):
    one, other = approved(parties, cox_study()), approved(parties, cox_study("Other"))
    run(parties, one)
    cost = sum(row.numbers for row in steward.log.rows())
    with ThreadPoolExecutor(6) as threads:
        list(threads.map(lambda study: run(parties, study), [one, other] * 3))
    assert spent(steward, one) == spent(steward, other) == cost > 0
    assert steward.study(one.id).approval.budget == cost + 9 * 6, "nine steps to spare"
    assert steward.assess(one.id, Terms(source="data")).source_released == 2 * cost


def test_a_spent_budget_holds_across_concurrent_runs_and_restarts_until_topped_up(parties, steward):
    study = approved(parties, cox_study(), budget=25)

    def refusal(_):
        with pytest.raises(sitefit.SiteRefused, match=r"north.*`budget`") as raised:
            run(parties, study)
        return raised.value.code

    with ThreadPoolExecutor(6) as threads:
        assert set(threads.map(refusal, range(6))) == {"budget"}
    before = spent(steward, study)
    assert 0 < before <= 25
    parties.sites["north"].stop("worker", gently=False)
    parties.sites["north"].start("worker")
    refusal(None)
    assert spent(steward, study) == before

    steward.top_up(study.id, 200, "The fit needs more rounds")
    assert run(parties, study).to_dict()["n"] == 200


def test_no_budget_comes_back_by_approving_or_refreshing_the_same_rows(parties, steward):
    study = approved(
        parties, cox_study(formula="Surv(time, status) ~ age + strata(stage)", variables={})
    )
    run(parties, study)
    cost = spent(steward, study)
    steward.withdraw(study.id)
    steward.approve(study.id, Terms(source="data"))
    assert spent(steward, study) == cost
    add_frames(parties, {"north": FRAME.sort_values("stage", ascending=False)})
    assert steward.refresh(study.id).outcome == "refreshed"
    assert spent(steward, study) == cost


def without(*rows):
    return FRAME.drop(index=list(rows))


def changed(count, **values):
    return pd.concat([FRAME[:count].assign(**values), FRAME[count:]])


def added(count):
    return pd.concat([patients(count, 5).assign(id=range(count)), FRAME])


@pytest.mark.parametrize("settings", [{}, {"id": "id"}], ids=["no ids", "ids"])
def test_a_refresh_of_one_or_two_rows_is_held_back(parties, steward, settings):
    def refresh_to(frame, **waivers):
        content = frame.to_csv(index=False).encode()
        steward.add_source(
            "data", Source(location="a.csv", content=content, settings=settings), replace=True
        )
        return steward.refresh(study.id, waivers)

    study = approved(parties, cox_study())
    refresh_to(FRAME)
    steward.approve(study.id, Terms(source="data"))
    before = run(parties, study).to_dict()
    for frame in (
        without(3),
        without(0, 199),
        added(1),
        added(2).sample(frac=1, random_state=1),
        changed(1, age=19),
        changed(2, time=5, age=19),
        changed(1, age=np.nan),
    ):
        result = refresh_to(frame)
        assert (result.outcome, result.reason) == ("held-back", "difference")
    assert "old snapshot stays" in steward.study(study.id).approval.refresh_problem
    assert steward.log.tail(1)[0].reason == "held-back: difference"
    assert run(parties, study).to_dict() == before

    assert refresh_to(added(3)).outcome == "refreshed"
    assert run(parties, study).to_dict()["n"] == 203
    assert refresh_to(without(5)).outcome == "held-back", "the first snapshot still counts"
    assert refresh_to(without(5), difference="Consent withdrawn").outcome == "refreshed"
    assert refresh_to(without(5, 6)).outcome == "held-back", "a waiver is for one refresh"


@pytest.mark.parametrize("settings", [{}, {"id": "id"}], ids=["no ids", "ids"])
def test_one_patient_more_or_less_cannot_hide_among_updated_ones(parties, steward, settings):
    def upload(frame):
        source = Source(location="a.csv", content=frame.to_csv().encode(), settings=settings)
        steward.add_source("data", source, replace=True)

    upload(FRAME)
    study = approved(parties, cox_study())
    for frame, outcome in (
        (added(1), "held-back"),
        (without(4, 5), "held-back"),
        (FRAME, "refreshed"),
        (added(3), "refreshed"),
    ):
        upload(frame.assign(time=frame.time + 30))
        assert steward.refresh(study.id).outcome == outcome


def test_a_patient_with_many_rows_counts_once_and_so_does_one_of_their_rows(parties, steward):
    visits = FRAME.assign(id=FRAME.index // 5, visit=FRAME.index).to_csv().encode()
    steward.add_source("visits", Source(location="a.csv", content=visits, settings={"id": "id"}))
    approved(parties, cox_study(), "visits")
    for where in ("id != 7", "visit != 7"):
        with pytest.raises(sitefit.DataError, match="`difference`"):
            approved(parties, cox_study(where=where), "visits")


def test_two_studies_one_or_two_rows_apart_are_not_both_released(parties, steward):
    add_frames(parties, {"north": FRAME.assign(marker=FRAME.marker.mask(FRAME.id == 1007))})
    first = approved(parties, cox_study())
    run(parties, first)
    steward.withdraw(first.id)

    for near in (
        cox_study(where="id != 1042"),
        cox_study(where="id > 1001"),
        cox_study(formula="Surv(time, status) ~ age + marker"),
        sitefit.Study(title="t", method="summary", formula="~ response", where="id != 1042"),
        sitefit.Study(title="t", method="count", where="id != 1042"),
    ):
        with pytest.raises(sitefit.DataError, match=f"`difference`.*{first.id[:12]}"):
            approved(parties, near)
    # Three rows are left out here, but only one or two of them have an event.
    with pytest.raises(sitefit.DataError, match="`difference`: status"):
        approved(parties, cox_study(where="id > 1002"))
    approved(parties, cox_study(where="id > 1020"))
    approved(parties, cox_study(formula="Surv(time, status) ~ sex"))
    waived = approved(parties, cox_study(where="id != 1042"), waivers={"difference": "Agreed"})
    assert run(parties, waived).to_dict()["n"] == 199


def test_the_same_data_under_another_name_or_coding_are_still_compared(parties):
    approved(parties, cox_study(formula="Surv(time, status) ~ age + stage + treated"))
    add_frames(parties, {"north": without(3)[::-1]}, "copy")
    recoded = {"stage": {"levels": ["III", "II", "I"]}, "treated": {"levels": ["1", "0"]}}
    study = cox_study(
        formula="Surv(time, status) ~ stage + treated + sex",
        variables=recoded | {"sex": {"levels": ["F", "M"]}},
    )
    with pytest.raises(sitefit.DataError, match="`difference`"):
        approved(parties, study, "copy")


def test_approvals_made_at_the_same_moment_see_each_other(parties):
    def approves(study):
        try:
            return bool(approved(parties, study))
        except sitefit.DataError:
            return False

    with ThreadPoolExecutor(2) as threads:
        assert sorted(threads.map(approves, [cox_study(), cox_study(where="id != 1001")])) == [
            False,
            True,
        ]
