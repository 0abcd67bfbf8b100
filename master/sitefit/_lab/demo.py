"""`sitefit demo`: the whole story on one machine, with local sites and made-up patients."""

from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import replace

from sitefit import _files
from sitefit._blocking import wait_for
from sitefit._lab import synthetic
from sitefit._lab.dry_run import as_source
from sitefit._lab.launcher import NO_SANDBOX, can_start_sites
from sitefit._lab.sites import Consortium, consortium_without_time_limits
from sitefit._manuscript import document
from sitefit._manuscript.assembly import assemble
from sitefit._master import Master
from sitefit._plans import fit_plan
from sitefit._progress import listener
from sitefit._standing import check_sites, status
from sitefit._study import Study
from sitefit_gateway.audit.export import text_table
from sitefit_methods.interface import Place, Table
from sitefit_methods.registry import method_for
from sitefit_methods.rounds import fit_in_memory
from sitefit_policies.scope import Scope, StudyKind
from sitefit_protocol.errors import SetupError
from sitefit_protocol.study import Task, parse_study
from sitefit_protocol.text import aligned
from sitefit_runtime.calls import Terms


def write_files(folder: Path) -> list[Path]:
    """The demo's study and data, to try the commands on by hand."""
    content = {
        f"{name}.csv": rows.to_csv(index=False, lineterminator="\n")
        for name, rows in synthetic.hospitals().items()
    }
    content["study.toml"] = synthetic.STUDY
    if taken := [name for name in content if (folder / name).exists()]:
        raise SetupError(f"{folder / taken[0]} already exists.", "Choose an empty folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in content.items():
        _files.write(folder / name, text.encode())
    return [folder / name for name in content]


def show() -> None:
    data = synthetic.hospitals(with_tiny=True)
    worker = "a sandboxed worker." if can_start_sites() else f"a worker.\n{NO_SANDBOX}"
    print(f"1. Four hospitals each start a site: a TLS gateway and {worker}\n")
    with consortium_without_time_limits(data) as parties:
        sites = parties.sites.values()
        print(aligned([s.name, s.card.url, f"{len(data[s.name])} made-up patients"] for s in sites))
        plan = _propose_and_approve(parties, data)

        print("\n4. The investigator runs it. Sums leave a site masked and sealed.\n")
        results = wait_for(fit_plan(plan, parties.master, listener(False)))
        for error in results.errors.values():
            raise error
        print(*map(_table_text, assemble(results._saved).tables), sep="\n\n")

        print("\n5. The model is the one that pooling would give, with the tiny site's patients.\n")
        _compare(results["adjusted"].to_dict(), _pooled(plan._spec.task("adjusted"), data))
        _refuse_a_stranger(parties)
    print("\nThe sites are stopped and their files deleted. Next: `sitefit new --help`.")


def _propose_and_approve(parties: Consortium, data: dict[str, pd.DataFrame]) -> Study:
    def show_status() -> None:
        print(aligned([s.site, s.state, s.note] for s in wait_for(status(plan, parties.master))))

    plan = parties.bind(Study._of(parse_study(synthetic.PLAN.encode())))
    print(f"\n2. The investigator proposes plan {plan.id[:12]}: a table, a curve and a model.\n")
    parties.propose(plan)
    show_status()

    print("\n3. Each steward confirms who the other sites are, and approves the plan once.\n")
    parties.confirm_roster()
    parties.at_each_site(
        lambda s: s.steward.add_source("registry", as_source(s.name, data[s.name], {}))
    )
    parties.at_each_site(lambda site: site.steward.approve(plan.id, Terms(source="registry")))
    show_status()
    return plan


def _table_text(table: document.Table) -> str:
    lines = table.headers
    lines += [["  " * (row.kind == "indented") + row.label, *row.cells] for row in table.rows]
    body = aligned([cell.replace("\n", ", ") for cell in line] for line in lines)
    return "\n".join(
        [f"{table.name}. {table.title}", body, *(fill(n, 100) for n in table.all_notes)]
    )


def _pooled(task: Task, data: dict[str, pd.DataFrame]) -> dict[str, Any]:
    """All rows in one place, with a stratum for each hospital."""
    rows = pd.concat(frame.assign(hospital=number) for number, frame in enumerate(data.values()))
    method = method_for(replace(task, formula=f"{task.formula} + strata(hospital)", sites=()))
    columns = {
        need.name: np.array(
            pd.Index(need.levels).get_indexer(pd.Index(rows[need.name]))
            if need.levels
            else rows[need.name],
            dtype=float,
        )
        for need in method.needs
    }
    place = Place(position=0, smallest_cell=1, scope=Scope(StudyKind.SINGLE_STUDY))
    return fit_in_memory(method, [(method.site(Table(len(rows), columns), place), place)]).values


def _compare(found: dict[str, Any], pooled: dict[str, Any]) -> None:
    lines = [["term", "across sites", "pooled rows", "difference"]]
    for term, ours, theirs in zip(found["terms"], found["coef"], pooled["coef"], strict=True):
        lines.append([term, f"{ours:.10f}", f"{theirs:.10f}", f"{abs(ours - theirs):.0e}"])
    print(aligned(lines, numbers=True))


def _refuse_a_stranger(parties: Consortium) -> None:
    site = next(iter(parties.sites.values()))
    print(f"\n6. A stranger with a key of their own calls {site.name}.\n")
    (refused,) = wait_for(check_sites((site.card,), Master.temporary("Stranger")))
    print(refused.error)
    print("\n7. That, like every request, is in the site's audit log.\n")
    print(text_table(site.steward.log.tail(4)))
    checked = site.steward.verify_audit()
    print("\n" + ("\n".join(checked.problems) or f"The chain of {checked.rows} rows verifies."))
