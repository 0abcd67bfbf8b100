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
from sitefit._manuscript import document, numbers
from sitefit._manuscript.assembly import assemble
from sitefit._master import Master
from sitefit._plans import fit_plan
from sitefit._progress import listener
from sitefit._standing import check_sites, status
from sitefit._study import Study
from sitefit_gateway.audit.export import text_table
from sitefit_methods.interface import Place, Table
from sitefit_methods.registry import method_for
from sitefit_methods.reporting import Z_95
from sitefit_methods.rounds import fit_in_memory
from sitefit_policies.scope import Scope, StudyKind
from sitefit_protocol.errors import FitError, SetupError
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

        print("\n5. The results are those of pooling all four hospitals' patients, rounded.\n")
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
    """All rows in one place, with a stratum for each hospital, and with every digit."""
    rows = pd.concat(frame.assign(hospital=number) for number, frame in enumerate(data.values()))
    formula = f"{task.formula} + strata(hospital)"
    method = method_for(replace(task, formula=formula, sites=(), is_rounded=False))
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
    """Raises FitError unless a report would print the same main estimate for both."""
    lines = [["coefficient", "across sites", "pooled rows", "apart, in standard errors"]]
    columns = found["terms"], found["coef"], pooled["coef"], pooled["se"]
    for term, ours, theirs, se in zip(*columns, strict=True):
        lines.append([term, f"{ours:g}", f"{theirs:.8f}", f"{abs(ours - theirs) / se:.3f}"])
    print(aligned(lines, numbers=True))

    across_sites, of_pooled_rows = map(_main_estimate, (found, pooled))
    print(f"\nThe main estimate is the hazard ratio of {found['terms'][0]}. A paper prints it as:")
    print(aligned([["  across sites", across_sites], ["  pooled rows", of_pooled_rows]]))
    if across_sites != of_pooled_rows:
        raise FitError("The main estimate is not the pooled one.", "Please report this.")
    print("They are the same to every printed digit.")


def _main_estimate(model: dict[str, Any]) -> str:
    limits = model["coef"][0] + model["se"][0] * np.array([0, -Z_95, Z_95])
    return numbers.estimate(np.exp(limits).tolist(), is_ratio=True)


def _refuse_a_stranger(parties: Consortium) -> None:
    site = next(iter(parties.sites.values()))
    print(f"\n6. A stranger with a key of their own calls {site.name}.\n")
    (refused,) = wait_for(check_sites((site.card,), Master.temporary("Stranger")))
    print(refused.error)
    print("\n7. That, like every request, is in the site's audit log.\n")
    print(text_table(site.steward.log.tail(4)))
    checked = site.steward.verify_audit()
    print("\n" + ("\n".join(checked.problems) or f"The chain of {checked.rows} rows verifies."))
