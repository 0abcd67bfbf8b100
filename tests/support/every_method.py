"""Analyses with every method, and with the options that have rounds of their own."""

import zlib

import numpy as np

from support.models import VARIABLES as _VARIABLES
from support.models import centres
from support.plans import analysis, cox, curve, logistic, summary, table

VARIABLES = {name: _VARIABLES[name] for name in ("sex", "grade")}
_TERMS = "age + marker"

# Those that the release 9030c99 has too.
RELEASED = {
    "each_count": analysis("count"),
    "each_summary": summary("marker"),
    "each_table": table(_TERMS, by="sex"),
    "each_curve": curve("sex", times=[15, 40]),
    "each_incidence": analysis("cumulative-incidence", "Surv(time, cause) ~ sex", times=[15, 40]),
    "each_cox": cox(_TERMS, heterogeneity="marker"),
    "each_glm": logistic(_TERMS),
    "each_lasso": analysis("lasso", f"score ~ {_TERMS}", n_lambdas=4),
    "each_svd": analysis("svd", "~ age + marker + score", center=True, rank=1),
    "each_linear_mixed": analysis("mixed", f"score ~ {_TERMS} + (1 | site())"),
    "each_mixed": analysis("mixed", f"response ~ {_TERMS} + (1 | site())", family="binomial"),
    "each_imputed_glm": logistic("marker + gappy", impute=3),
    "each_imputed_cox": cox("marker + gappy", impute=3),
    "each_propensity": analysis("propensity", f"chosen ~ {_TERMS} + sex"),
    "each_weighted_glm": logistic("chosen", propensity="each_propensity"),
    "each_weighted_cox": cox("chosen", propensity="each_propensity"),
    "each_weighted_curve": analysis(
        "survival-curve",
        "Surv(time, status) ~ I(chosen == 1)",
        times=[20],
        propensity="each_propensity",
    ),
    "each_fine_gray": analysis("fine-gray", f"Surv(time, cause) ~ {_TERMS}"),
    "each_parametric": analysis(
        "parametric-survival", f"Surv(time, status) ~ sex + {_TERMS}", times=[20]
    ),
    "each_score": analysis("validation", "response ~ I(-3 + 0.04 * age + 0.3 * marker)"),
    "each_validation": analysis("validation", model="each_glm"),
    "each_ordinal": analysis("ordinal", f"grade ~ {_TERMS}"),
    "each_multinomial": analysis("multinomial", "grade ~ marker"),
    "each_counts": analysis("glm", f"stays ~ {_TERMS}", family="negative-binomial"),
}
ANALYSES = RELEASED | {
    "each_flow": analysis("flow", by="sex", steps=[{"label": "Older", "keep": "age >= 50"}]),
    "each_benchmark": analysis("benchmark", model="each_glm"),
}
# With the options that add to a result. They are too many for one plan's allowance.
WITH_ADDITIONS = ANALYSES | {
    "each_firth": logistic(f"sex + {_TERMS}", firth=True, effects="sex", compare="each_glm"),
    "each_risks": cox(f"sex + {_TERMS}", effects="sex", times=[20], compare="each_cox"),
    "each_piecewise": analysis(
        "parametric-survival",
        "Surv(time, status) ~ age",
        distribution="piecewise",
        breaks=[20],
        times=[30],
    ),
    "each_left_out": analysis("validation", model="each_glm", leave_site_out=True),
    "each_by_site": logistic("marker", effect_by_site="marker"),
}


def with_columns(frame):
    """Made-up values for any that the analyses need, and that these rows lack."""
    seed = zlib.crc32(np.sort(frame.index).tobytes())
    made = centres(seed, max(len(frame), 3), sites=1).head(len(frame)).drop(columns="site")
    made = made.set_axis(np.sort(frame.index))
    made["gappy"] = made.cost.where(made.index % 6 > 0)
    return frame.join(made.drop(columns=[name for name in frame if name in made]))
