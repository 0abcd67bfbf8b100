"""Each way in which a comparison across sites can go wrong, and what the rules hold back."""

import msgspec
import numpy as np
import pytest

from sitefit import FitError, StudyError
from sitefit._manuscript.assembly import assemble
from sitefit._manuscript.document import Table
from sitefit_methods import registry
from sitefit_protocol.study import Analysis
from support import fitting, screening
from support.models import VARIABLES, by_site, centres
from support.plans import analysis, cox, logistic, plan
from support.sites_in_memory import Refusal, SitesInMemory
from tables.in_memory import results_of

ROWS = centres(seed=6, rows=900, sites=6)
ROWS.loc[ROWS.index[-2:], "site"] = 6  # a site with two patients
ROWS["gappy"] = ROWS.marker.where(ROWS.index % 7 > 0)
ROWS["ward"] = ROWS.site * 100 + ROWS.index % 10
NAMES = [fitting.card(number).name for number in range(7)]
EARLIER = {
    "model": logistic("age + marker"),
    "hazards": cox("age + marker"),
    "who": analysis("propensity", "chosen ~ age + sex + stage", estimand="treated"),
}


def study_of(asked, **more):
    return plan(EARLIER | {"it": asked}, variables=VARIABLES, **{"version": 3} | more)


def run(asked, rows=ROWS):
    return SitesInMemory(by_site(rows)).run(study_of(asked), ["it"])["it"]


def validation(**options):
    return analysis("validation", **{"model": "model"} | options)


def benchmark(where="", **options):
    return analysis("benchmark", where=where, model="model", **options)


EVERY_KIND = {
    "benchmark": benchmark(),
    "left_out": validation(leave_site_out=True, thresholds=[0.3, 0.5]),
    "survival": validation(model="hazards", time=20, thresholds=[0.3, 0.5]),
    "gee": logistic("treated + cluster(ward)", correlation="exchangeable"),
    "by_site": cox("treated + age", effect_by_site="treated"),
    "weighted": cox("chosen + gappy", propensity="who", impute=3),
    "mixed": analysis("mixed", "score ~ treated + gappy + (1 | ward)", impute=3),
    "chosen_sites": logistic("treated", f'site() %in% c("{NAMES[0]}", "{NAMES[2]}")'),
}


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_a_site_with_two_patients_takes_part(kind):
    found = run(EVERY_KIND[kind])
    assert not isinstance(found, Refusal), str(found)
    sites = (0, 2) if kind == "chosen_sites" else range(7)
    assert found.outcome.values["n"] == ROWS.site.isin(sites).sum()
    assert found.budget_used <= 1


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        (validation(model="hazards"), "hazards is not a logistic model"),
        (validation(time=20), "model is not a survival model"),
        (validation(scale="probability"), "`scale` is for a written score"),
        (validation(thresholds=[0.5, 0.2]), "not a rising list"),
        (validation(leave_site_out=True, where="age > 50"), "needs the very rows of model"),
        (analysis("validation", "Surv(time, status) ~ marker"), "needs the option `time`"),
        (benchmark('site() != "north"'), "A benchmark cannot use site"),
        (logistic("treated", correlation="exchangeable"), "and there is none"),
        (logistic("age + cluster(ward)", correlation="exchangeable", weights="w"), "with weights"),
        (
            logistic("treated * age", effect_by_site="treated"),
            "no single effect beside treated:age",
        ),
        (logistic("0 + stage + treated", effect_by_site="treated"), "there is no intercept"),
        (logistic("treated", effect_by_site="age"), "age is not a term"),
        (cox("chosen", effect_by_site="chosen", propensity="who"), "the option `propensity`"),
        (analysis("propensity", "chosen ~ age", estimand="overlap", trim=0.05), "`trim` is only"),
        (logistic('I(site() == "north")'), "stands only by itself"),
    ],
)
def test_a_mistake_in_the_plan_is_named(asked, cause):
    with pytest.raises(StudyError, match=cause):
        study_of(asked)


def test_a_site_that_is_wrongly_named():
    with pytest.raises(StudyError, match="'nowhere' is not a level of site"):
        run(logistic("age", 'site() != "nowhere"'))


@pytest.mark.parametrize(
    "asked", [benchmark(), logistic("age", f'site() != "{NAMES[0]}"'), validation(thresholds=[0.3])]
)
def test_no_follow_up_is_a_benchmark_or_chooses_sites_or_thresholds(asked):
    spec = study_of(logistic("age"))._spec
    with pytest.raises(StudyError, match="cannot be a follow-up"):
        study = spec.replace(follow_ups={"further": msgspec.convert(asked, Analysis)})
        SitesInMemory(by_site(ROWS)).run(study, ["further"])


def test_a_named_or_chosen_site_is_judged_on_its_own_rows_and_its_steward_is_told():
    for asked in (benchmark(named_sites=True), logistic("age", f'site() == "{NAMES[6]}"')):
        assert isinstance(run(asked), Refusal)
        spec = study_of(asked)._spec.replace(sites=[*map(fitting.card, range(7))])
        assert "own" in registry.describe(registry.method_for(spec.task("it"))).cautions[0]
    assert not isinstance(run(benchmark(named_sites=True), ROWS[ROWS.site < 6]), Refusal)


def test_leaving_out_a_small_site_cannot_give_its_totals_by_subtraction():
    analyses = {
        "all": analysis("summary", "~ age"),
        "others": analysis("summary", "~ age", f'site() != "{NAMES[6]}"'),
    }
    found = SitesInMemory(by_site(ROWS)).run(plan(analyses, variables={}, version=3))
    assert found["others"].rule == "difference"


def test_with_few_sites_there_is_no_spread_and_each_steward_still_has_their_point():
    sites = SitesInMemory(by_site(ROWS[ROWS.site < 3]))
    fit = sites.run(study_of(benchmark()), ["it"])["it"].outcome
    assert fit.values["dispersion"] is None and "fewer than 4" in fit.warnings[0]
    observed = [each.point.observed for each in sites.own_results]
    assert observed == [*ROWS.groupby("site").response.sum()[:3]]
    fit = run(EVERY_KIND["by_site"], ROWS[ROWS.site < 4]).outcome
    assert "estimate" not in fit.values["effect_by_site"][0]
    assert "treated across the sites: fewer than 5" in fit.warnings[0]


def test_a_benchmark_tells_nothing_of_a_site_with_two_patients():
    def spread(outcome):
        rows = ROWS.copy()
        rows.loc[rows.site == 6, ["response", "age"]] = outcome, 5
        asked = analysis("benchmark", "response ~ I(-3 + 0.05 * age)")
        sites = SitesInMemory(by_site(rows))
        found = sites.run(study_of(asked), ["it"])["it"].outcome.values
        return [found[key] for key in ("dispersion", "sites_above")], sites.own_results[6].point.z

    (without, _), (with_events, z) = spread(0), spread(1)
    assert z > 3.09 and without == with_events


def test_a_survival_validation_never_rests_on_the_few_who_reach_its_time():
    def ending_early(last_site):
        is_cut = (ROWS.site != last_site) & (ROWS.time > 30)
        rows = ROWS.assign(time=ROWS.time.mask(is_cut, 30), status=ROWS.status.mask(is_cut, 0))
        rows.loc[rows.site == 6, ["time", "status"]] = [[10, 1], [50 if last_site == 6 else 20, 0]]
        return rows

    asked = analysis(
        "validation", "Surv(time, status) ~ I(age / 150)", scale="probability", time=40
    )
    assert run(asked, ending_early(last_site=6)).rule == "cell"
    with pytest.raises(FitError, match="Too many patients are at sites whose follow-up ends"):
        run(asked, ending_early(last_site=0))


def test_a_net_benefit_is_rounded_more_coarsely_than_one_patient_moves_it():
    thresholds = np.array([0.3, 0.6])
    steps = run(validation(thresholds=[*thresholds.tolist()])).outcome.values["rounding"]
    worth = np.maximum(thresholds / (1 - thresholds), 1) / len(ROWS)
    assert (np.array(steps["net_benefit"]) > 1.8 * worth).all()


@pytest.mark.parametrize(
    "asked",
    [
        analysis("validation", where='sex == "M"', model="hazards", time=20),
        cox("age + gappy", 'sex == "M"', impute=2),
        analysis(
            "parametric-survival",
            "Surv(time, status) ~ age",
            'sex == "M"',
            distribution="piecewise",
            breaks=[20],
        ),
    ],
)
def test_a_follow_up_whose_options_choose_its_computation(asked):
    spec = study_of(cox("gappy + sex"))._spec
    study = spec.replace(follow_ups={"further": msgspec.convert(asked, Analysis)})
    found = SitesInMemory(by_site(ROWS)).run(study, ["further"])["further"]
    assert found.outcome.values["n"] == (ROWS.sex == "M").sum()


def test_a_threshold_with_one_patient_above_it_is_hidden():
    rows = ROWS.assign(risk=(ROWS.age / 150).round(3).clip(upper=0.55))
    rows.loc[0, "risk"] = 0.6
    asked = analysis("validation", "response ~ risk", scale="probability", thresholds=[0.4, 0.58])
    fit = run(asked, rows).outcome
    assert fit.values["net_benefit"][0] > 0 and fit.values["net_benefit"][1] is None
    assert "no net benefit at 0.58" in fit.warnings[-1]
    with pytest.raises(StudyError, match="needs rounded results"):
        study_of(asked, digits="all")


def test_a_level_that_only_one_site_has_cannot_be_left_out():
    rows = ROWS.assign(stage=ROWS.stage.where((ROWS.stage != "III") | (ROWS.site == 0), "II"))
    analyses = {"model": logistic("stage"), "it": validation(leave_site_out=True)}
    with pytest.raises(FitError, match="model cannot be fitted without one of the sites"):
        screening.outcome(plan(analyses, variables=VARIABLES), "it", by_site(rows))


def test_weights_with_imputation_keep_the_patients_who_lack_a_confounder():
    def weighted(confounder, **options):
        who = analysis("propensity", f"chosen ~ sex + {confounder}", estimand="overlap")
        analyses = {"who": who, "it": logistic("chosen", propensity="who", **options)}
        rows = ROWS.assign(gappy=ROWS.age.where(ROWS.index % 7 > 0))
        study = plan(analyses, variables=VARIABLES)
        return screening.outcome(study, "it", by_site(rows)).outcome.values

    whole, imputed = weighted("age"), weighted("gappy", impute=10)
    assert weighted("age", impute=2)["coef"] == pytest.approx(whole["coef"], rel=1e-6)
    assert imputed["n"] == whole["n"] > weighted("gappy")["n"]
    assert imputed["coef"][1] == pytest.approx(whole["coef"][1], abs=whole["se"][1] / 3)
    assert imputed["se"][1] > whole["se"][1]


def test_a_mixed_model_with_imputation_comes_near_that_of_the_whole_rows():
    def mixed(term, **options):
        asked = analysis("mixed", f"score ~ treated + {term} + (1 | site())", **options)
        study = plan({"it": asked}, variables={})
        return screening.outcome(study, "it", by_site(ROWS)).outcome.values

    whole, imputed = mixed("marker"), mixed("gappy", impute=5)
    assert (np.abs(np.subtract(imputed["coef"], whole["coef"])) < whole["se"]).all()
    for key in ("sd", "lower", "upper"):
        assert imputed["random"][0][key] == pytest.approx(whole["random"][0][key], rel=0.05)
    assert mixed("marker", impute=2)["icc"] == pytest.approx(whole["icc"])


def test_a_report_names_the_estimand_and_shows_each_of_them():
    analyses = EARLIER | EVERY_KIND | {"chosen_sites": cox("chosen", propensity="who")}
    study = plan(analyses, variables=VARIABLES, version=3)
    report = assemble(results_of(study, ROWS, sites=6)._saved)
    titles = " | ".join(each.title for each in report.exhibits)
    for words in (
        *("overlap of the groups' scores", "spread between the sites", "decision curve"),
        *("calibration across the sites", "hazard ratios across the sites", "by time 20"),
    ):
        assert words in titles
    weighted = [text for lead, text in report.findings if "weighted" in lead]
    assert len(weighted) == 2
    assert all("effect in the treated" in e and "unadjusted" not in e for e in weighted)
    methods = " ".join(each.text for each in report.methods)
    for words in ("exchangeable", "again in each imputed set", "DerSimonian", "99.8%", "Harrell"):
        assert words in methods

    balance = next(e for e in report.exhibits if isinstance(e, Table) and "balance" in e.title)
    first_stage = next(row for row in balance.rows if row.label == "I")
    shares = 100 * (ROWS.stage == "I").groupby(ROWS.chosen).mean()
    assert [float(e.rstrip("%")) for e in first_stage.cells[:2]] == pytest.approx([*shares], abs=1)
