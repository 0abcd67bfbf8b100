"""Made-up patients for three made-up hospitals, the same every time."""

import numpy as np
import pandas as pd

HOSPITALS = {"north": 420, "river": 310, "valley": 270}

STUDY = """\
title = "Survival after surgery"
method = "cox"
formula = "Surv(time, status) ~ age + sex + stage + treated + log(marker)"

[variables]
age = { range = [18, 110], unit = "years" }
sex = { levels = ["F", "M"] }
stage = { levels = ["I", "II", "III"] }   # the first level is the reference
"""

TINY = {"hill": 4}  # it could take part in no study by itself

PLAN = """\
version = 3
title = "Survival after surgery"
disclosure = "pooled"

[variables]
age = { label = "Age", unit = "years" }
sex = { label = "Sex", levels = ["F", "M"] }
stage = { label = "Tumour stage", levels = ["I", "II", "III"] }
treated = { label = "1 = treated" }
status = { label = "1 = died" }
time = { label = "Days" }

[analyses.baseline]
method = "table"
formula = "~ age + sex + stage + I(age >= 90)"
options = { by = "treated == 1" }

[analyses.survival]
method = "survival-curve"
formula = "Surv(time, status) ~ I(treated == 1)"
options = { estimator = "exact", times = [365, 730, 1095] }

[analyses.adjusted]
method = "cox"
formula = "Surv(time, status) ~ treated + age + sex + stage"
"""


def hospitals(*, with_tiny: bool = False) -> dict[str, pd.DataFrame]:
    sizes = HOSPITALS | TINY if with_tiny else HOSPITALS
    return {name: patients(rows, seed) for seed, (name, rows) in enumerate(sizes.items())}


def patients(rows: int, seed: int) -> pd.DataFrame:
    """Each seed has its own case mix and baseline hazard."""
    random = np.random.default_rng([2026, seed])
    age = random.normal(random.uniform(58, 68), 10, rows).clip(18, 99).round()
    male = random.random(rows) < 0.55
    stage = random.choice(3, rows, p=random.dirichlet([30, 25, 20]))
    treated = random.random(rows) < random.uniform(0.35, 0.65)
    marker = random.lognormal(0.5, 0.6, rows).round(2).clip(0.01)
    risk = 0.03 * (age - 63) + 0.2 * male + 0.45 * stage - 0.4 * treated + 0.35 * np.log(marker)
    death = random.exponential(random.uniform(1200, 2400) * np.exp(-risk))
    follow_up = random.uniform(200, 1800, rows)
    return pd.DataFrame(
        {
            "time": np.ceil(np.minimum(death, follow_up)).astype(int),
            "status": (death <= follow_up).astype(int),
            "age": age.astype(int),
            "sex": np.where(male, "M", "F"),
            "stage": np.array(["I", "II", "III"])[stage],
            "treated": treated.astype(int),
            "marker": marker,
            "response": (random.random(rows) < 1 / (1 + np.exp(risk - 0.3))).astype(int),
        }
    )
