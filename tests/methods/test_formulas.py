"""A study is outside text: it builds a method or raises StudyError, and nothing else."""

import random
from collections import Counter

import pytest

from sitefit_protocol.errors import SitefitError, StudyError
from sitefit_protocol.facts import Need
from support.fitting import LEVELS, fit, method_of, patients, study


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("__import__('os').getpid()", "expected"),
        ("system('ls')", r"system\(\) is not allowed"),
        ("age$x", "not allowed"),
        ("scale(age)", "each site's own rows.*agreed numbers"),
        ("I(age - mean(age))", "each site's own rows"),
        ("poly(age, 2)", "raw = TRUE"),
        ("ns(age, df = 3)", "Boundary.knots"),
        ("cut(age, 3)", "Give the breaks"),
        ("factor(treated)", "Declare its levels"),
        ('I(arm == "A")', "Declare its levels"),
        ('I(sex == "X")', "'X' is not a level of sex"),
        ("log(sex)", "used as a number"),
        ("age^2", r"I\(x\^2\)"),
        ("age + marker > 1", "ambiguous"),
        ("age + (1 | id)", "the method mixed"),
        ("I(age<-1)", "apart"),
        ("I(1 < age < 2)", "chained"),
        ("age + 2", "uses no variable"),
        ("cost", "on both sides"),
        ("strata(sex)", "does not apply"),
        ("age:offset(w)", "interaction"),
        ("sex + sexM", "two columns"),
        ("(" * 5000 + "age" + ")" * 5000, "nesting"),
        ("-" * 5000 + "age", "nesting"),
        ("I(" + "age^" * 5000 + "2)", "nesting"),
        ('numbered("x", 1, 4000)^6', "too many terms"),
        ("*".join("abcdefgh"), "more than 6 variables"),
        (":".join(f"factor({x}, levels = 1:400)" for x in "abc"), "more than 500 columns"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals_say_what_to_write(terms, message):
    with pytest.raises(StudyError, match=f"formula.*{message}"):
        method_of(study("glm", f"cost ~ {terms}"))


def test_errors_in_where_and_options_name_their_place():
    with pytest.raises(StudyError, match=r"`where`.*write =="):
        method_of(study("count", where="age = 3"))
    with pytest.raises(StudyError, match=r"tie.*ties \(.*efron"):
        method_of(study("cox", "Surv(t, e) ~ x", tie="efron"))


def test_needs():
    formula = "Surv(t, e) ~ sex + ph.karno + `a b` + strata(ward, ph.karno) + cluster(id)"
    method = method_of(study("cox", formula, where="age > 1"))
    kinds = {need.name: need.kind for need in method.needs}
    numbers = dict.fromkeys(["t", "e", "ph.karno", "a b", "age"], "number")
    assert kinds == numbers | {"sex": "factor", "ward": "group", "id": "group"}
    assert method.predictors()[0] == Need("sex", "factor", ("F", "M"))
    assert len(method.predictors()) == 3


def test_many_columns_can_be_named_or_listed():
    def names(terms, **more):
        return [need.name for need in method_of(study("svd", f"~ {terms}", **more)).needs]

    assert names('numbered("g", 9, 11, digits = 3) - g010') == ["g009", "g011"]
    assert names(". - b", variables={"a": {}, "b": {}, "c": {}}) == ["a", "c"]
    assert len(names(" + ".join(f"x{i}" for i in range(3000)))) == 3000


ATOMS = 'age marker treated time status sex stage age w . 0 1 2 1e999 1e-300 NA Inf TRUE "M" `é`'
OPERATORS = "+ + + - * : / ^ %in% %% == > & | ="
FUNCTIONS = "I log sqrt c cut factor ns bs poly ifelse pmin is.na strata offset cluster numbered"
FUNCTIONS += " relevel interaction as.numeric as.character seq rep rev scale round base::log Surv"
ARGUMENTS = ["", "", "", "knots = ", "Boundary.knots = ", "levels = ", "raw = ", "x = ", "right = "]
ARGUMENTS += ["", "", "", "labels = ", "ref = ", "by = ", "na.rm = ", "l = "]


def expression(chance, depth):
    kind = chance.random()
    if not depth or kind < 0.35:
        return chance.choice(ATOMS.split())
    if kind < 0.65:
        operator = chance.choice(OPERATORS.split())
        return f"{expression(chance, depth - 1)} {operator} {expression(chance, depth - 1)}"
    if kind < 0.75:
        return f"{chance.choice(['', '-', '!'])}({expression(chance, depth - 1)})"
    parts = (
        chance.choice(ARGUMENTS) + expression(chance, depth - 1)
        for _ in range(chance.choice([0, 1, 1, 1, 2, 3]))
    )
    return f"{chance.choice(FUNCTIONS.split())}({', '.join(parts)})"


def fuzzed_study(chance):
    method, outcome, options = chance.choice(
        [
            ("cox", "Surv(time, status)", {"robust": True, "ph_test": "log", "concordance": True}),
            ("cox", f"Surv({expression(chance, 1)}, time, status)", {}),
            ("glm", "response", {"family": "binomial", "weights": expression(chance, 1)}),
            ("glm", expression(chance, 1), {"family": chance.choice(["gaussian", "gamma"])}),
            ("lasso", "visits", {"family": "poisson", "n_lambdas": 3}),
            ("svd", "", {"center": True, "algorithm": chance.choice(["krylov", "products"])}),
            ("summary", "", {"by": chance.choice(["", "sex", expression(chance, 1)])}),
            ("survival-curve", "Surv(time, status)", {"times": [5, 500]}),
        ]
    )
    formula = f"{outcome} ~ {expression(chance, 3)}"
    if chance.random() < 0.1:
        at = chance.randrange(len(formula))
        formula = formula[:at] + chance.choice("()~,'`\\\0#٣²") + formula[at + 1 :]
    if chance.random() < 0.05:
        options[chance.choice(["rank", "ties", "times", "x"])] = chance.choice([-1, "", [], 1e300])
    where = expression(chance, 2) if chance.random() < 0.1 else ""
    return study(method, formula, where=where, variables=LEVELS, **options)


def test_fuzzed_studies_end_in_a_result_or_a_typed_error():
    chance, rows, endings = random.Random(0), patients(seed=0, rows=40).assign(é=1), Counter()
    for _ in range(1500):
        spec = fuzzed_study(chance)
        try:
            if {need.name for need in method_of(spec).needs} <= set(rows):
                fit(spec, [rows], policy=None)
                endings["fitted"] += 1
        except SitefitError as error:
            endings[type(error).__name__] += 1
    assert endings["fitted"] > 100
    assert endings["StudyError"] > 500
