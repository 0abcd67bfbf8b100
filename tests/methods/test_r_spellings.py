"""R's other ways to write a model: what is refused, and that none gets round a rule."""

import numpy as np
import pytest

import sitefit
from sitefit._manuscript.labels import Labels
from sitefit_methods import plans
from sitefit_protocol.errors import DataError, StudyError
from support import screening
from support.fitting import LEVELS, findings, fit, method_of, patients, site, split, study
from support.plans import analysis, cox, logistic, plan

ROWS = patients(seed=5, rows=400).assign(ecog=np.arange(400) % 4)
SURV = "Surv(time, status) ~ "
CODED = LEVELS | {"ecog": {"levels": [0, 1, 2, 3]}}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("splines::Surv(time, status) ~ age", "not from the package splines.*survival::Surv"),
        (SURV + "stats::log(age)", "base::log"),
        (SURV + "age:base::site()", r"Write site\(\)"),
        (SURV + "base::system('ls')", r"system\(\) is not allowed"),
        (SURV + "base::pi", "expected"),
        (SURV + "rms::rcs(age, 4)", "Boundary.knots"),
        ("Surv(time, status, type = 'left') ~ age", "unknown times"),
        ("Surv(start, time, type = 'interval2') ~ age", "unknown times"),
        ("Surv(time, status, type = 'mstate') ~ age", "fine-gray"),
        ("Surv(time, status, type = 'inter') ~ age", "there is no Surv"),
        ("Surv(time, status, type = 'counting') ~ age", "wrong number"),
        ("Surv(start, time, status, type = 'right') ~ age", "wrong number"),
        ("Surv(tim = time, status) ~ age", "do not fit"),
        ("Surv(time, e = status, ev = status) ~ age", "do not fit"),
        (SURV + "factor(treated, labels = c('a', 'b'))", "Declare its levels"),
        (SURV + "factor(stage, labels = c('a', 'b'))", "one label for each"),
        (SURV + "factor(sex, labels = c('a', 'a'))", "two or more"),
        (SURV + "factor(sex, labels = c('a', NA))", "a label is NA"),
        (SURV + "factor(stage, exclude = 'I')", "`where`"),
        (SURV + "ordered(stage)", "polynomial contrasts"),
        (SURV + "factor(stage, ordered = T)", "polynomial contrasts"),
        (SURV + "relevel(treated, ref = '1')", "Declare its levels"),
        (SURV + "relevel(stage, 'IV')", "'IV' is not a level"),
        (SURV + "relevel(ecog, ref = 0)", "no quotes"),
        (SURV + "as.numeric(ecog)", "values or positions"),
        (SURV + "as.numeric(as.character(stage))", "not numbers"),
        (SURV + "ifelse(age > 60, 'Old', 'middle')", "R's language"),
        (SURV + "ifelse(age > 60, 'old', 0)", "mixes text"),
        (SURV + "age:strata(treated)", "Declare its levels"),
        (SURV + "interaction(sex, stage, sep = '-----------')", "`sep` has more"),
        (SURV + "interaction(sex, ifelse(age > 60, 'a', 'a'))", "two or more"),
        (SURV + "age:cluster(id)", "part of an interaction"),
        (SURV + "age + strata(sex, na.group = TRUE)", "missing values"),
        (SURV + "scale(age, center = 60)", "own rows"),
        (SURV + "cut(age, quantile(age))", "own rows"),
        (SURV + "ns(age, knots = median(age), Boundary.knots = c(0, 99))", "own rows"),
        (SURV + "bs(age, 2, knots = 60, Boundary.knots = c(0, 99))", "no df"),
        (SURV + "I(age > 1 && w > 1)", "write &"),
        (SURV + "lung$age", "name alone"),
        (SURV + "age, data = d, weights = w", "options"),
        (SURV + "age, data = subset(d, age > 60)", "`where`"),
        (f"coxph({SURV}age)", "formula alone"),
    ],
)
def test_refusals_give_the_reason(formula, message):
    with pytest.raises(StudyError, match=message):
        method_of(study("cox", formula, variables=CODED))


@pytest.mark.parametrize(
    "values",
    [
        *("1:1e9", "1e9:1", "-1e308:1e308", "1:Inf", "0:500", "c(1:300, 1:300)", "seq_len(1e9)"),
        *("seq(0, 1, by = 1e-300)", "seq(0, 1, length.out = 1e9)", "seq(0, 1, by = 0)"),
        *("rep(1:500, 500)", "rep(1:500, each = 500)", "rep(1:2, c(500, 500))", "rep(1, 1e9)"),
    ],
)
def test_a_long_list_is_refused_before_it_is_made(values):
    for term in (
        "factor(w, levels = {})",
        "factor(sex, labels = {})",
        "cut(w, {})",
        "I(w %in% ({}))",
    ):
        with pytest.raises(StudyError, match=r"more than 500|from 1 to 500|finite|step"):
            method_of(study("cox", SURV + term.format(values)))


@pytest.mark.parametrize("function", ["strata", "interaction"])
def test_too_many_combinations_are_refused_before_they_are_named(function):
    parts = ", ".join(f"factor({name}, 1:400)" for name in "abcde")
    with pytest.raises(StudyError, match="more than 500 levels"):
        method_of(study("cox", f"{SURV}age:{function}({parts})"))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("glm", {"family": "binomial('sqrt')"}, "has no link sqrt"),
        ("glm", {"family": "binomial('logit')", "link": "probit"}, "Keep one"),
        ("glm", {"family": "MASS::binomial"}, "stats::binomial"),
        ("glm", {"family": "MASS::negative.binomial(2)"}, "negative-binomial"),
        ("glm", {"family": "statmod::tweedie(1.5)"}, "no family tweedie"),
        ("glm", {"family": "quasi(variance = 'mu^4')"}, "no variance"),
        ("glm", {"family": "poisson(power(0.3))"}, "not valid"),
        ("lasso", {"family": "binomial('probit')"}, "no probit link"),
        ("lasso", {"family": "gaussian()", "alpha": 0.5}, "scales the penalty"),
    ],
)
def test_families_that_are_refused(method, options, message):
    with pytest.raises(StudyError, match=message):
        method_of(study(method, "response ~ age", **options))


def test_rs_spelling_of_an_option_serves_every_method_and_stays_in_the_study():
    def paper(family, distribution):
        return plan(
            {
                "model": analysis("glm", "response ~ age", family=family),
                "check": analysis("validation", model="model"),
                "lasso": analysis("lasso", "response ~ age", family=family),
                "mixed": analysis("mixed", "response ~ age + (1 | id)", family=family),
                "times": analysis("parametric-survival", SURV + "age", distribution=distribution),
            }
        )

    own, pasted = paper("binomial", "log-normal"), paper("binomial('logit')", "lognormal")
    assert pasted._spec.analyses["model"].options == {"family": "binomial('logit')"}
    assert plans.describe(pasted._spec).outcomes == ("response", "status")
    for name in ("model", "lasso", "mixed", "times"):
        assert pasted._methods[name].options == own._methods[name].options


def test_declared_numbers_are_named_as_r_names_them():
    levels = [0.5, 1.0, 2, 1e5, 100001, 1e-4, 0.1 + 0.2, -2.5, True]
    spec = study("count", variables={"x": {"levels": levels}})
    expected = ("0.5", "1", "2", "1e+05", "100001", "1e-04", "0.3", "-2.5", "TRUE")
    assert spec.variables["x"].levels == expected
    for wrong in ([1, 1.0], [1, float("nan")]):
        with pytest.raises(StudyError, match="variable 'x'"):
            study("count", variables={"x": {"levels": wrong}})


def test_a_number_finds_a_level_that_spells_it_another_way():
    spec = study("cox", SURV + "I(x == 0.5)", variables={"x": {"levels": ["1.00", "0.50"]}})
    rows = ROWS.assign(x=np.where(ROWS.treated, "0.50", "1.00"))
    assert fit(spec, [rows])["coef"] == fit(study("cox", SURV + "treated"), [rows])["coef"]


def test_a_report_words_each_level_as_what_it_is():
    sex = {"levels": ["F", "M"], "label": "Sex: female or male"}
    terms = "relevel(factor(sex), 2) + factor(sex, labels = c('M', 'F')) + age:strata(sex)"
    spec = study("cox", SURV + terms, variables={"sex": sex})
    labels, variables = Labels(spec, None, {}), method_of(spec).model.design.variables
    worded = [(labels.title(each), *labels.levels(each)) for each in variables if each.levels]
    assert worded == [("Sex", "Male", "Female"), ("Sex", "M", "F"), ("Sex", "Female", "Male")]


def test_only_a_single_study_takes_a_columns_levels_from_its_formula():
    terms = "factor(arm, levels = c('b', 'a'))"
    assert fit(study("cox", SURV + terms), [ROWS.assign(arm=["a", "b"] * 200)]).outcome.values
    with pytest.raises(DataError, match="undeclared level"):
        fit(study("cox", SURV + terms), [ROWS.assign(arm=["a", "b", "c", "a"] * 100)])
    with pytest.raises(StudyError, match="Declare its levels"):
        plan({"a": cox(terms)})


def test_an_ordered_factor_may_be_an_outcome():
    formula = "factor(ecog, levels = 3:0, ordered = TRUE) ~ age"
    result = screening.outcome(plan({"a": analysis("ordinal", formula)}), "a", split(ROWS))
    assert result["levels"] == ["3", "2", "1", "0"]


def with_rare(column, value, **others):
    """Just two rows have that value along with the others."""
    chosen = np.all([ROWS[name] == each for name, each in (others | {column: value}).items()], 0)
    return ROWS.drop(ROWS.index[chosen][2:])


@pytest.mark.parametrize(
    ("pasted", "plain", "rows"),
    [
        ("age:strata(stage)", "age:stage + strata(stage)", with_rare("stage", "II")),
        ("stage * strata(sex)", "stage * sex + strata(sex)", with_rare("stage", "II", sex="M")),
        ("age:strata(sex, stage)", "age:sex:stage", with_rare("stage", "II", sex="M")),
        ("interaction(sex, stage)", "sex:stage", with_rare("stage", "II", sex="M")),
        ("relevel(stage, 'II')", "stage", with_rare("stage", "II")),
        ("factor(stage, labels = c('a', 'b', 'a'))", "I(stage == 'II')", with_rare("stage", "II")),
        ("factor(ecog, 0:3, c(0, 0, 1, 0))", "I(ecog == 2)", with_rare("ecog", 2)),
        ("ifelse(ecog == 2, 'a', 'b')", "I(ecog == 2)", with_rare("ecog", 2)),
        (
            "as.numeric(factor(ecog, 0:3, c(0, 0, 1, 0)))",
            "I(1 + (ecog == 2))",
            with_rare("ecog", 2),
        ),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_small_cell_is_refused_as_in_the_plain_form(pasted, plain, rows):
    for terms in (pasted, plain):
        method, paper = method_of(study("cox", SURV + terms)), plan({"a": cox(terms)})
        assert findings(site(method, ROWS)) == {}
        assert screening.objections(paper, "a", split(ROWS)) == []
        assert "cell" in findings(site(method, rows))
        assert "cell" in {each.rule for each in screening.objections(paper, "a", split(rows))}


def test_a_term_by_the_sites_strata_is_each_sites_own_total():
    spec = study("cox", SURV + "age:strata(site())", sites=2)
    assert "site's own total" in " ".join(plans.describe(spec).analyses["study"].cautions)
    plain = fit(study("cox", SURV + "age:site()", sites=2), split(ROWS))
    assert fit(spec, split(ROWS))["coef"] == plain["coef"]


def divisions(terms):
    """Each set of rows that the difference rule is told of, or else the rest of the rows."""
    method = plan({"a": cox(terms)})._methods["a"]
    found = site(method, ROWS).screened.end.row_sets
    classes = np.frombuffer(found.classes, "<i4")
    sets = (np.frombuffer(each.used, bool)[classes] for each in found.sets)
    return np.array([*sets], dtype=float)


@pytest.mark.parametrize(
    ("pasted", "plain"),
    [
        ("age:strata(sex)", "age:sex"),
        ("age:strata(sex, stage)", "age:sex:stage"),
        ("relevel(stage, 3)", "stage"),
        ("factor(ecog, 0:3, c('a', 'b', 'b', 'a'))", "I(ecog %in% 1:2)"),
        (
            "cut(age, c(0, 55, 65, 200), c('a', 'b', 'a'))",
            "I(cut(age, c(0, 55, 65, 200)) == '(55,65]')",
        ),
        ("as.numeric(stage)", "stage"),
        ("cut(age, c(0, 55, 65, 200), labels = F)", "I((age > 55) + (age > 65))"),
        ("as.numeric(as.character(cut(age, c(0, 61, 200), c(0, 7))))", "I(7 * (age > 61))"),
        ("base::pmin(age, 70, cost)", "pmin(pmin(age, 70), cost)"),
    ],
)
def test_the_difference_rule_is_told_of_the_same_sets_of_rows(pasted, plain):
    one, other = divisions(pasted), divisions(plain)
    ranks = {np.linalg.matrix_rank(each) for each in (one, other, np.vstack([one, other]))}
    assert len(ranks) == 1 and ranks.pop() > 1


def test_one_tiny_outcome_is_not_given_away_by_an_inverse_gaussian_deviance():
    rows = ROWS.assign(cost=ROWS.cost.where(ROWS.index != 7, 1e-4))
    for family, is_refused in (("Gamma", False), ("inverse.gaussian", True)):
        paper = plan({"a": analysis("glm", "cost ~ age", family=family)})
        method = method_of(study("glm", "cost ~ age", family=family))
        assert ("leverage" in findings(site(method, rows))) == is_refused
        assert bool(screening.objections(paper, "a", split(rows))) == is_refused


def approved():
    terms = "age + marker + ecog + relevel(stage, 2) + w:strata(sex, stage)"
    analyses = {
        "a": cox(terms),
        "b": analysis("glm", "visits ~ cost + response", family="negative-binomial"),
    }
    spec = plan(analyses)._spec.replace(sites=study("count", sites=2).sites)
    return sitefit.Study._of(spec)


@pytest.mark.parametrize(
    "plain",
    [
        analysis("cox", "survival::Surv(time, status, type = 'right') ~ base::log(age)"),
        cox("relevel(stage, 2) * age + survival::strata(sex, stage)"),
        cox("w:survival::strata(sex, stage)"),
        analysis("glm", "response ~ age", family="binomial('probit')"),
    ],
)
def test_a_follow_up_may_spell_what_it_could_already_ask(plain):
    assert "more" in approved().add("more", **plain).analyses


@pytest.mark.parametrize(
    "aimed",
    [
        cox("factor(stage, labels = c('a', 'a', 'b'))"),
        cox("factor(ecog, 0:3)"),
        cox("relevel(stage, 3)"),
        cox("as.numeric(stage)"),
        cox("interaction(sex, stage)"),
        cox("ifelse(age > 61, 'a', 'b')"),
        cox("base::log(age, base = 61)"),
        cox("base::log(age - 61)"),
        cox("base::pmin(age, 61)"),
        cox("scale(age, 61, 1)"),
        cox("age:strata(sex)"),
        cox("age:strata(sex, stage)"),
        cox("age + survival::strata(marker)"),
        cox("age + stats::offset(marker)"),
        cox("age + survival::cluster(marker)"),
        cox("age", "age %in% seq(61, 62)"),
        cox("age", "ecog %in% 1:2"),
        cox("age", "factor(stage, labels = c(1, 1, 2)) == 1"),
        analysis("cox", "Surv(time, status, origin = 61) ~ age"),
        analysis("cox", "Surv(time, ev = status & age > 80) ~ age"),
        analysis("glm", "cost ~ age", family="inverse.gaussian"),
        analysis("glm", "cost ~ age", family="quasi(variance = mu^3)"),
        analysis("glm", "response ~ age", family="binomial('identity')"),
        logistic("age", link="identity"),
    ],
    ids=lambda each: f"{each['formula']} {each['where']}",
)
def test_no_new_number_or_grouping_reaches_a_follow_up(aimed):
    with pytest.raises(StudyError, match="cannot be a follow-up"):
        approved().add("more", **aimed)
