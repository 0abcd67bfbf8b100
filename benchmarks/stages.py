"""Where the processor's time goes between the files and the answer.

Each stage runs bare and alone, for one site after another, with no process, pipe or network.
"""

import os
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager

import numpy as np
import pyarrow.csv
from from_files import paper
from measure import COX, ROWS, Figure, cohort, site_files
from threadpoolctl import threadpool_limits

from sitefit._lab.sites import consortium
from sitefit_methods import rounds
from sitefit_methods.interface import Place, Table
from sitefit_policies.history.sketches.sketches import Sketching
from sitefit_policies.outbound import Outbound
from sitefit_policies.scope import Scope
from sitefit_policies.screening import Thresholds
from sitefit_policies.withheld import Hiding
from sitefit_protocol.sources import Source
from sitefit_runtime.profiles import load_profile
from sitefit_sources.reading import extract
from sitefit_worker.compute.analyses import Analyses
from sitefit_worker.snapshots import Snapshots
from sitefit_worker.vault import Vault, new_key_file


def figures(folder):
    files = site_files(cohort(ROWS, 20), folder / "stages")
    with consortium(files) as parties:
        studies = [parties.bind(each)._spec for each in (COX, paper())]
    with threadpool_limits(1):
        cox, plan = (_stages(study, files, folder) for study in studies)
    for stage in cox | plan:
        yield Figure(
            f"Processor seconds: {stage}", f"Cox {cox[stage]:.1f}", f"plan {plan[stage]:.1f}", ""
        )


def _stages(study, files, folder):
    spent, sites = Counter(), []

    @contextmanager
    def stage(name):
        started = _processor_seconds()
        yield
        spent[name] += _processor_seconds() - started

    with stage("loading Python's libraries, for the master and the sites"):
        for module in ("sitefit._lab.dry_run", "sitefit._lab.host"):
            subprocess.run([sys.executable, "-c", f"import {module}"], check=True)
    snapshots = Snapshots(folder / "snapshots", Vault(new_key_file()))
    for position, path in enumerate(files.values()):
        sites.append(site := Analyses(study))
        with stage("reading the files"):
            found = extract(Source(location=str(path)), site.description.needs, {}, Outbound())
        with stage("(pyarrow's bare `read_csv`, for comparison)"):
            pyarrow.csv.read_csv(path, pyarrow.csv.ReadOptions(use_threads=False))
        with stage("naming, encrypting and storing the snapshots"):
            table = Table(found.rows, found.columns, position)
            snapshots.write(snapshots.name_for(study.id, table), table)
        site.load(table, None, Place(position, 3, Scope.of_study(study)))

    limits = load_profile("standard", folder).limits()
    thresholds = Thresholds(limits, limits)
    for analysis in sites[0].description.analyses.values():
        key, origins = analysis.key, {need.name: need.name for need in analysis.needs}
        asked = Sketching(source="", edition="", needs=analysis.needs, origins=origins, salt="")
        for site in sites:
            with stage("sketches, designs, and each site's own screening"):
                site.prepare(key, thresholds, asked)
            with stage("trial fits, for the budget"):
                site.cost(key, 60)
        hiding = Hiding(limits)
        if study.is_pooled:
            with stage("screening of all sites together"):
                screened = _screened([site.screening("", key, thresholds) for site in sites])
            hiding = Hiding(limits, screened.hidden)
        with stage("the fits themselves"):
            halves = [(site.half(key).under(hiding), site.place) for site in sites]
            rounds.fit_in_memory(sites[0].methods[key].under(hiding), halves)
    return spent


@np.errstate(all="ignore")
def _screened(screenings):
    steps = [each.advance() for each in screenings]
    while steps[0].end is None:
        totals = np.sum([np.frombuffer(each.share) for each in steps], axis=0)
        steps = [each.advance(totals) for each in screenings]
    return steps[0].end


def _processor_seconds():
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system
