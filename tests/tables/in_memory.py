"""A pooled plan's results, as `dry_run` gives them, from a fit in memory."""

import numpy as np

from sitefit import Results
from sitefit._saved import Finished, SavedResults
from sitefit_policies.withheld import NOTHING_WITHHELD
from support import fitting, screening

SITES = 2


def results_of(study, rows, waived=(), withheld=NOTHING_WITHHELD, sites=SITES):
    frames = [rows.iloc[part] for part in np.array_split(range(len(rows)), sites)]
    spec = study._spec.replace(sites=fitting.study("count", sites=sites).sites)
    analyses = {
        name: Finished(
            run="",
            finished_at=0.0,
            rounds=0,
            method_revision=1,
            outcome=screening.outcome(
                study, name, frames, waived=waived, withheld=withheld
            ).outcome,
            receipts=[],
        )
        for name in study.analyses
    }
    saved = SavedResults(
        study_id=spec.id, sitefit_version="0", study=spec.to_dict(), analyses=analyses, receipts=[]
    )
    return Results._of(saved)
