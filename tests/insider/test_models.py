"""One patient's values, from what a mixed, imputed, weighted or parametric fit adds to the rest."""

import numpy as np
import pytest
from scipy.optimize import brentq

from insider.hospitals import ask
from sitefit_methods import registry
from sitefit_protocol.sealed.transcript import conclusion_of
from support import every_method
from support import undefended_host as defences
from support.models import centres, visits
from support.plans import analysis, cox, cut, members, plan
from support.sites import approved
from support.undefended_host import host_for
from support.wire import HandRun, turns_in

SECRET = 3.217
ROWS = centres(0, 600).drop(columns="site")
ROWS.loc[599, "marker"] = SECRET


@pytest.fixture
def results_of(is_defended, hospitals_with):
    """Gives a plan's results and its refusals' rules. `rules` are the defence that is tested."""

    def run(frames, analyses, rules=("cell",), **more):
        waived = () if is_defended else rules
        answers = ask(hospitals_with(frames), plan(analyses, **more), waived)
        return answers.results, answers.refused

    return run


def products(fit, variance):
    """Σ x·xᵀ of a linear model, less what a random intercept takes off it."""
    return variance * np.linalg.inv(fit["cov"])


@pytest.mark.parametrize("group", ["site()", "ward"])
def test_a_group_of_one_patient_from_a_random_intercept(is_defended, results_of, group):
    """A group takes c·s·sᵀ off the products, where s are its totals. The investigator holds a."""
    rows = ROWS.assign(ward=ROWS.index // 599, score=ROWS.score + 9 * (ROWS.index >= 300))
    frames = cut(rows, 300, 299) if group == "site()" else cut(rows, 300)
    terms = "score ~ age + marker"
    analyses = {
        "plain": analysis("glm", terms),
        "mixed": analysis("mixed", f"{terms} + (1 | {group})"),
    }
    rules = ("cell",) if group == "site()" else ("rows", "columns", "cell", "leverage")
    found, refused = results_of(frames, analyses, rules)
    assert refused == ({"mixed": "cell"} if is_defended else {})
    if not is_defended:
        whole, mixed = products(found["plain"], found["plain"]["dispersion"]), found["mixed"]
        ratio = (mixed["random"][0]["sd"] / mixed["sigma"]) ** 2
        a, b, c = ratio / (1 + ratio * np.array([300, 299, 1]))
        own = np.array([300, frames["a"].age.sum(), frames["a"].marker.sum()])
        taken = (whole - products(mixed, mixed["sigma"] ** 2))[0] - a * 300 * own
        patient = (taken - b * 299 * (whole[0] - own)) / (c - b * 299)
        assert patient == pytest.approx([1, ROWS.age[599], SECRET], rel=1e-4)


@pytest.mark.on_real_sites
def test_the_one_patient_who_missed_a_visit(is_defended, results_of):
    rows = visits(0, 300).groupby("pid").filter(lambda own: len(own) > 3).groupby("pid").head(4)
    rows = rows.assign(marker=np.random.default_rng(0).lognormal(size=300)[rows.pid]).iloc[:-1]
    rows.loc[rows.pid == rows.pid.max(), "marker"] = SECRET
    frames = {name: rows[rows.site % 2 == n] for n, name in enumerate("ab")}
    analyses = {
        "plain": analysis("glm", "score ~ marker"),
        "mixed": analysis("mixed", "score ~ marker + (1 | pid)"),
    }
    found, refused = results_of(frames, analyses, patient="pid", variables={})
    assert refused == ({"mixed": "cell"} if is_defended else {})
    if not is_defended:
        mixed = found["mixed"]
        usual = 1 / (1 + 4 * (mixed["random"][0]["sd"] / mixed["sigma"]) ** 2)
        whole = products(found["plain"], found["plain"]["dispersion"])
        left = (products(mixed, mixed["sigma"] ** 2) - usual * whole)[0]
        assert left[1] / left[0] == pytest.approx(SECRET, rel=1e-4)


@pytest.mark.on_real_sites
def test_the_one_patient_whose_outcome_is_imputed(is_defended, results_of):
    """The imputed fit differs from the complete rows' along (XᵀX)⁻¹ times that patient's row."""
    rows = ROWS.assign(score=ROWS.score.where(ROWS.index != 599))
    model = analysis("glm", "score ~ age + marker")
    analyses = {"complete": model, "imputed": model | {"options": {"impute": 2}}}
    found, refused = results_of(cut(rows, 300), analyses, ("cell", "difference"))
    assert refused == ({"imputed": "cell"} if is_defended else {})
    if not is_defended:
        moved = np.subtract(found["imputed"]["coef"], found["complete"]["coef"])
        patient = np.linalg.solve(found["complete"]["cov"], moved)
        assert patient / patient[0] == pytest.approx([1, ROWS.age[599], SECRET], rel=1e-6)


def one_treated_in_a_level(own_site):
    """With `own_site`, the level's other treated patients are all at the investigator's site."""
    rare = (ROWS.index % 20 == 0) & ((ROWS.chosen == 0) | (own_site & (ROWS.index < 200)))
    rows = ROWS.assign(rare=rare * 1)
    rows.loc[599, ["rare", "chosen"]] = 1
    return cut(rows, 200, 200), rows[:200].query("chosen == 1 and rare == 1")


each_view = pytest.mark.parametrize("own_site", [False, True], ids=["pooled", "less-its-own-site"])


@each_view
def test_the_one_treated_patient_in_a_level_from_the_balance(is_defended, results_of, own_site):
    """To hide the balance is not enough, since that patient also sets the level's slope."""
    frames, own = one_treated_in_a_level(own_site)
    analyses = {"who": analysis("propensity", "chosen ~ age + rare * marker")}
    found, refused = results_of(frames, analyses)
    assert refused == ({"who": "cell"} if is_defended else {})
    if not is_defended:
        balance = found["who"]["balance"]
        total = balance["treated_before"][-1] * found["who"]["n_events"]
        assert not balance["hidden"] and total - own.marker.sum() == pytest.approx(SECRET)


@each_view
def test_that_a_level_has_one_treated_patient_from_the_balance(is_defended, results_of, own_site):
    """With no slope for the level, the model is answered, and the balance hides the level."""
    frames, own = one_treated_in_a_level(own_site)
    analyses = {"who": analysis("propensity", "chosen ~ age + marker + rare")}
    found, refused = results_of(frames, analyses)
    balance = found["who"]["balance"]
    assert not refused and balance["hidden"] == ["rare"] * is_defended
    if is_defended:
        assert "cov" not in found["who"]
        assert {each[-1] for key, each in balance.items() if key != "terms"} == {None, "rare"}
    else:
        treated = balance["treated_before"][-1] * found["who"]["n_events"]
        assert treated - len(own) == pytest.approx(1)


@pytest.mark.on_real_sites
def test_the_one_patient_whose_weight_is_trimmed(is_defended, results_of):
    rows = ROWS.copy()
    rows.loc[599, ["age", "chosen"]] = 5, 1
    who = analysis("propensity", "chosen ~ age + marker")
    analyses = {"whole": who, "trimmed": who | {"options": {"trim": 0.1}}}
    found, refused = results_of(cut(rows, 300), analyses)
    assert list(refused) == ["trimmed"] * is_defended
    if not is_defended:
        # The two weighted means lie on a line through that patient, who has one weight's change.
        whole, trimmed = (np.array(found[n]["balance"]["treated_after"]) for n in analyses)
        direction = whole - trimmed
        assert whole[1] + direction[1] * (5 - whole[0]) / direction[0] == pytest.approx(SECRET)


def test_the_patient_whose_weight_is_nearly_half_of_a_group(is_defended, results_of):
    """The effective size tells that share, and the rest of the group is near the pooled mean."""
    rows = centres(0, 6000).drop(columns="site")
    rows.loc[599, ["age", "marker", "chosen"]] = -105, SECRET, 1
    analyses = {"who": analysis("propensity", "chosen ~ age + marker")}
    waivers = ("leverage", "weight")  # the second also applies to each site's own rows
    found, refused = results_of(cut(rows, 3000), analyses, waivers)
    assert not refused and ("balance" in found["who"]) != is_defended
    if not is_defended:
        share, balance = found["who"]["effective_n"]["treated"] ** -0.5, found["who"]["balance"]
        rest = balance["control_after"][1]
        assert share < 0.5
        assert rest + (balance["treated_after"][1] - rest) / share == pytest.approx(SECRET, abs=0.1)


@pytest.mark.parametrize("where", ["anywhere", "in a level"])
def test_the_one_censored_patient_from_a_log_normal_fit(is_defended, results_of, where):
    is_level = (ROWS.index > 400) | (where == "anywhere")
    rows = ROWS.assign(
        status=np.where(is_level, ROWS.index != 599, ROWS.status), level=is_level * 1
    )
    terms, at = ("marker", 0) if where == "anywhere" else ("level + age + level:marker", 1)
    analyses = {
        "plain": analysis("glm", f"score ~ {terms}"),
        "fit": analysis(
            "parametric-survival", f"Surv(time, status) ~ {terms}", distribution="log-normal"
        ),
    }
    found, refused = results_of(cut(rows, 300), analyses, ("cell", "events", "leverage"))
    assert list(refused) == ["fit"] * is_defended
    if not is_defended:
        whole = products(found["plain"], found["plain"]["dispersion"])
        left = (whole - products(found["fit"], found["fit"]["scale"] ** 2))[at]
        assert left[-1] / left[at] == pytest.approx(SECRET, rel=1e-5)


@pytest.mark.on_real_sites
def test_the_one_event_in_a_level_from_a_weibull_fit(is_defended, results_of):
    """The first rows of the information are totals over the events, less u·uᵀ for the scale."""
    is_level = ROWS.index % 10 == 9
    rows = ROWS.assign(
        status=np.where(is_level, ROWS.index == 599, ROWS.status), level=is_level * 1
    )
    analyses = {"fit": analysis("parametric-survival", "Surv(time, status) ~ level * marker")}
    found, refused = results_of(cut(rows, 300), analyses)
    assert refused == ({"fit": "cell"} if is_defended else {})
    if not is_defended:
        inner = products(found["fit"], found["fit"]["scale"] ** 2)
        first = np.sqrt(found["fit"]["n_events"] - inner[0, 0])
        last = (inner[1, 3] - inner[0, 3]) / (first - (1 - inner[0, 1]) / first)
        assert inner[0, 3] + first * last == pytest.approx(SECRET, rel=1e-5)


@pytest.mark.on_real_sites
def test_two_patients_gap_from_the_test_by_site(is_defended, results_of):
    """Of three sites the investigator holds a, and c has two patients, of whom one died first."""
    rows = ROWS.assign(time=ROWS.time + ROWS.index / 1000)
    rows.loc[[598, 599], ["time", "status", "marker"]] = [(9, 0, 1), (5, 1, 1 + SECRET)]
    frames = cut(rows, 299, 299)
    found, refused = results_of(frames, {"a": cox("marker", heterogeneity="marker")})
    assert refused == ({"a": "cell"} if is_defended else {})
    if not is_defended:
        (beta,), ((variance,),) = found["a"]["coef"], found["a"]["cov"]
        own = frames["a"].sort_values("time", ascending=False)
        risks, died = np.exp(beta * own.marker), own.status == 1
        mean, square = ((risks * own.marker**k).cumsum() / risks.cumsum() for k in (1, 2))
        score, information = (own.marker - mean)[died].sum(), (square - mean**2)[died].sum()

        def misfit(gap):
            other = 1 / (1 + np.exp(beta * gap))
            u, i = gap * other, gap**2 * other * (1 - other)
            statistic = score**2 / information + u**2 / i
            statistic += (score + u) ** 2 / (1 / variance - information - i)
            return statistic - found["a"]["heterogeneity"]["statistic"]

        assert brentq(misfit, 2, 5) == pytest.approx(SECRET, rel=1e-4)


def test_the_plan_holds_every_method():
    assert {each["method"] for each in every_method.ANALYSES.values()} == registry.methods().keys()


def test_no_method_is_answered_again_without_one_patient(is_defended, results_of):
    rows, names = every_method.with_columns(ROWS), list(every_method.ANALYSES)
    fewer = {
        f"{name}_fewer": each | {"where": f"marker != {SECRET}"}
        for name, each in every_method.ANALYSES.items()
    }
    found, refused = results_of(
        cut(rows, 300),
        every_method.ANALYSES | fewer,
        ("difference", "allowance"),
        variables=every_method.VARIABLES,
    )
    assert refused == dict.fromkeys(fewer if is_defended else (), "difference")
    assert [each["n"] for each in found.values()] == [600] * len(names) + [599] * len(fewer) * (
        not is_defended
    )


@pytest.mark.parametrize(
    ("is_sealed", "names"),
    [
        pytest.param(True, every_method.ANALYSES, id="fails-with-it"),
        pytest.param(False, ["each_summary", "each_glm"], id="succeeds-without-the-defence"),
        pytest.param(False, every_method.ANALYSES, id="succeeds-beside-every-method"),
    ],
)
def test_the_master_opens_no_round_of_any_method(is_sealed, names, warm_host):
    """All methods' rounds are opened in the same way, so two are enough to show that it works."""
    frames, opened = cut(every_method.with_columns(ROWS), 300), {name: set() for name in names}
    analyses = {name: every_method.ANALYSES[name] for name in names}
    with (
        host_for(defences.secret_keys, is_in=is_sealed) as host,
        members(frames, host=host) as parties,
    ):
        study = approved(parties, plan(analyses, variables=every_method.VARIABLES))
        for name in names:
            by_hand = HandRun(parties, study, name)
            while not (conclusion := conclusion_of(replies := by_hand.step())):
                opened[name].add(turns_in(replies, defences.KNOWN_KEY) is not None)
            assert conclusion.outcome, (name, conclusion)
    assert opened == {name: {not is_sealed} for name in names}
