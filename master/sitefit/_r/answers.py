"""Does what the R package asks. What only some requests need is imported by them, for speed."""

import base64
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from sitefit import _counts, _files, _plans, _promotion, _standing
from sitefit._blocking import wait_for
from sitefit._follow_up_names import readable_name
from sitefit._follow_ups_left import in_words
from sitefit._master import CARD_FILE, Master, default_home
from sitefit._mistakes import mistakes_of
from sitefit._progress import Event, PlanProgress
from sitefit._r import requests as asks
from sitefit._r import views
from sitefit._r.variables import from_example
from sitefit._r.words import in_r
from sitefit._reported import notes_for_author
from sitefit._result import Result
from sitefit._results import Results, are_results, parse_either
from sitefit._run import run_reporting
from sitefit._study import Study
from sitefit_methods.formula.syntax import parse_expression, parse_formula
from sitefit_methods.plans import describe
from sitefit_methods.r_options import in_own_words
from sitefit_methods.registry import method_for
from sitefit_protocol.encoding import decode_text
from sitefit_protocol.errors import SetupError, StudyError, all_together
from sitefit_protocol.study import Analysis, StudySpec, parse_study

if TYPE_CHECKING:
    from sitefit._lab.dry_run import Lab

# R writes over this line, which works only if it does not wrap. Not every release of the R
# package cuts it to the console's width.
_STATES_WIDTH = 79


class Answers:
    def __init__(self, send: Callable[[str, Any], None]) -> None:
        self._send = send
        self._plan_progress = PlanProgress()

    def give(self, request: asks.Request) -> None:
        if isinstance(request, asks.LocalSites):
            self._keep_sites_up(request)
        else:
            self._send("answer", self._answer(request))

    def _answer(self, request: asks.Request) -> Any:
        match request:
            case asks.Init(name=name):
                card = Master.create(name).card
                return {"card": str(default_home() / CARD_FILE), "fingerprint": card.fingerprint}
            case asks.Plan():
                return views.plan_view(self._new_plan(request))
            case asks.Read(path=path):
                return _read(path)
            case asks.WritePlan(plan=text, path=path):
                return _plan(text)._write(path, over=text)
            case asks.AddSites():
                return views.plan_view(_with_sites(request), request.plan)
            case asks.Propose() | asks.Status():
                ask = _standing.propose if isinstance(request, asks.Propose) else _standing.status
                plan, master = _plan(request.plan), Master.load()
                standings = wait_for(ask(plan, master))
                if left := in_words(plan, standings, are_local=master.has_local_sites):
                    self._send("note", in_r(left))
                return views.standings_view(standings)
            case asks.Check(plan=text, timeout=timeout, only=only):
                screening = _plans.screen(_plan(text), Master.load(), timeout, only, self._report)
                return views.errors_view(wait_for(screening))
            case asks.Run(plan=text, timeout=timeout, only=only, final=final):
                running = run_reporting(_plan(text), self._report, timeout, only, final=final)
                return views.results_view(wait_for(running))
            case asks.KeptResults(plan=text, latest=latest):
                return views.results_view(Results.kept(_plan(text), latest=latest))
            case asks.FollowUp():
                plan, name = _with_follow_up(request)
                found = wait_for(run_reporting(plan, self._report, request.timeout, [name]))
                assert isinstance(found, Results)
                return views.results_view(found[name])
            case asks.Count(plan=text, where=where, missing=missing, timeout=timeout):
                counted = _counts.count(_plan(text), where, missing=missing, timeout=timeout)
                return views.count_view(counted)
            case asks.StartPlan():
                return views.plan_view(_started_plan(request))
            case asks.Promote():
                return _promoted(request)
            case asks.DryRun(plan=text, only=only):
                plan = _plan(text)
                _plans.chosen(plan, only)
                with self._lab(plan, request) as lab:
                    return views.results_view(wait_for(lab._run(self._report, only)))
            case asks.WriteResults(path=path):
                return _results(request).save(path)
            case asks.Report():
                return self._write_report(request)
            case asks.Predict():
                return _predictions(request)
        raise AssertionError(type(request))

    def _report(self, event: Event) -> None:
        """A `progress` line stays. A `round` line, with the analyses' states, is written over."""
        plan = self._plan_progress
        plan.follow(event)
        if event.kind == "follow-ups-left":  # shown even without progress, and after a refusal
            self._send("note", in_r(event.note))
            return
        if event.kind == "expiring":
            self._send("warning", in_r(event.note))
        elif event.kind == "finished" and not event.note:  # it was only screened
            self._send("progress", f"{event.analysis}: {plan.states[event.analysis]}")
        elif line := plan.line_for(event):
            self._send("progress", in_r(line))
        if plan.states and event.kind not in ("answered", "stopped"):
            self._send("round", plan.in_one_line(_STATES_WIDTH))

    def _write_report(self, request: asks.Report) -> list[str]:
        results, only, with_refused = _results(request), request.only, request.with_refused
        paths = results._report_to(Path(request.path), request.labels, only, with_refused)
        for note in notes_for_author(results._with_only(only), with_refused):
            self._send("note", in_r(note))
        return list(map(str, paths))

    def _new_plan(self, request: asks.Plan) -> Study:
        earlier = None if request.amends is None else _plan(request.amends)._spec
        if earlier and not (earlier.is_plan and earlier.sites):
            raise StudyError("Only a plan that has sites can be amended.", "Leave `amends` out.")
        definition = _with_version(request, earlier)
        definition["analyses"] = {n: _in_own_words(a) for n, a in definition["analyses"].items()}
        for name, each in earlier.analyses.items() if earlier else ():
            if each.was_follow_up and name in definition["analyses"]:  # R has no word for that
                definition["analyses"][name]["was_follow_up"] = True
        if request.example is not None:
            definition["variables"], warnings, faulty = from_example(definition, request.example)
            if faulty:
                raise all_together([*faulty.values(), *mistakes_of(definition, faulty)])
            for warning in warnings:
                self._send("warning", warning)
        plan = Study(**definition)
        if earlier is None:
            return plan
        parties = {"master": earlier.master, "sites": earlier.sites}
        return Study._of(plan._spec.replace(amends=earlier.id, **parties))

    @contextmanager
    def _lab(
        self, plan: Study, request: asks.OnOwnRows, visitor: Master | None = None
    ) -> "Iterator[Lab]":
        from sitefit._lab.launcher import shared_host

        count = len(request.sources)
        self._send("progress", f"Starting {count} local site{'s' * (count != 1)}.")
        with shared_host():  # it loads while this process does
            from sitefit._lab.dry_run import lab_for
            from sitefit._lab.mappings import read_mapping
            from sitefit._lab.owner_words import R
            from sitefit._r.frames import as_pandas, check_meanings

            mapping = request.mapping
            frames = {name: rows for name, rows in request.sources if not isinstance(rows, str)}
            needs = describe(plan._spec).needs
            check_meanings(frames, needs, plan._spec.variables, read_mapping(mapping))
            sources = dict[str, Any](request.sources) | {n: as_pandas(f) for n, f in frames.items()}
            choices = request.policy, request.waive, request.read_settings, mapping
            with lab_for(plan, sources, *choices, R, self._report, visitor) as lab:
                yield lab

    def _keep_sites_up(self, request: asks.LocalSites) -> None:
        """Until R hangs up. Its later requests come as a master whose folder goes with them."""
        from sitefit._lab.launcher import shared_host

        with shared_host() as host:
            master = Master.create("Study lead", host.folder / "investigator")
            with self._lab(_plan(request.plan), request, master) as lab:
                for note in lab._stewards.notes:
                    self._report(note)
                for name, error in lab._stewards.struck.items():
                    self._send("warning", in_r(f"The sites have left out {name}. {error}"))
                self._send("answer", views.plan_view(lab.study) | {"home": str(master.home)})
                while True:
                    time.sleep(0.1)  # short, as the hang-up wakes no sleep


def _plan(text: str) -> Study:
    return Study._of(parse_study(text.encode()))


def _with_version(request: asks.Plan, earlier: StudySpec | None) -> dict[str, Any]:
    """The plan's definition. An amendment keeps the version, digits and reruns unless given.

    The R package of release 9030c99 cannot ask for every digit, so its plans stay of version 2.
    """
    usual_version = earlier.version if earlier else (2 if request.version == 1 else 3)
    definition = {"version": usual_version} | request.definition
    if definition["version"] == 2 and definition.get("digits") == "all":
        del definition["digits"]  # version 2 has every digit, and no key to say so
    if definition["version"] == 3 and earlier:
        definition.setdefault("digits", earlier.digits)
        if definition["digits"] == "rounded":
            definition.setdefault("reruns", earlier.reruns)
    return definition


def _results(request: asks.OfResults) -> Result | Results:
    found = parse_either(request.saved.encode(), "these results")
    return found[request.analysis] if isinstance(found, Results) and request.analysis else found


def _read(path: str) -> dict[str, Any]:
    if are_results(_files.read(path, 100), path):
        return views.results_view(parse_either(_files.read(path), path))
    return views.plan_view(Study.load(path), decode_text(_files.read(path)))


def _with_sites(request: asks.AddSites) -> Study:
    from sitefit._rosters import find_sites

    plan, master = _plan(request.plan), Master.load()
    for site in find_sites(request.cards, request.consortium, request.fingerprint)[0]:
        plan = plan._with_site(master.card, site)
    return plan


def _started_plan(request: asks.StartPlan) -> Study:
    return _plan(request.plan).start_plan(
        title=request.title,
        analyses={name: _in_own_words(each) for name, each in request.analyses.items()},
        where=request.where,
        description=request.description,
    )


def _in_own_words(analysis: dict[str, Any]) -> dict[str, Any]:
    """So that `family = binomial` gives the plan, and the id, that Python would."""
    with suppress(StudyError):  # the plan's own checks report it, among any other mistakes
        return analysis | {"options": in_own_words(analysis.get("options", {}))}
    return analysis


def _with_follow_up(request: asks.FollowUp) -> tuple[Study, str]:
    """An analysis that the plan already has is run as that one, and needs no leave to follow up."""
    plan, asked = _plan(request.plan), _in_own_words(request.analysis)
    if not plan._spec.is_plan:
        raise StudyError("A single study has no follow-ups.", "Make a plan with sitefit_plan().")
    if not plan.sites:
        raise StudyError(
            "The plan has no sites yet.",
            "Add them with sitefit_add_sites(), or try it on sitefit_local_sites().",
        )
    meaning = _meaning(**asked)
    for name, known in (plan._spec.analyses | plan._spec.follow_ups).items():
        is_same = _meaning(known.method, known.formula, known.where, known.options) == meaning
        if is_same and request.name in ("", name):
            return plan, name
    name = request.name or readable_name(_as_analysis(asked), plan.analyses)
    return plan.add(name, **asked), name


def _as_analysis(asked: dict[str, Any]) -> Analysis:
    try:
        return msgspec.convert(asked, Analysis)
    except msgspec.ValidationError:  # adding it to the plan then says what is wrong
        return Analysis(method="")


def _promoted(request: asks.Promote) -> dict[str, Any]:
    """R keeps a follow-up only in its result, so that is where its definition comes from."""
    plan, name = _plan(request.plan), request.name
    if request.saved:
        result = _results(request)
        if not (isinstance(result, Result) and result._saved.task.is_follow_up):
            raise SetupError(
                "That is not the result of one follow-up.",
                "Give what sitefit_coxph() or a like function returned.",
            )
        ran = result._saved.task
        name = name or ran.name
        plan.add(
            name, method=ran.method, formula=ran.formula, where=ran.subgroup, options=ran.options
        )
    if not plan.sites:
        raise StudyError("Only a plan that has sites can be amended.", "Give the approved plan.")
    plan.promote(name, amends=wait_for(_promotion.approved_version(plan)))
    return views.plan_view(plan, _promotion.text_after(request.plan, plan))


def _meaning(
    method: str, formula: str = "", where: str = "", options: dict[str, Any] | None = None
) -> tuple[Any, ...]:
    terms = formula.strip() and parse_formula(formula)
    condition = where.strip() and parse_expression(where, "`where`")
    return method, terms, condition, in_own_words(options or {})


def _predictions(request: asks.Predict) -> dict[str, Any]:
    import pandas as pd

    from sitefit._r.frames import as_pandas, check_meanings

    result = _results(request)
    if not isinstance(result, Result):
        raise SetupError("These are several results.", "Choose one.")
    task = result._saved.task
    check_meanings({"": request.rows}, method_for(task).predictors(), task.variables)
    found = pd.DataFrame(result.predict(as_pandas(request.rows), request.kind, times=request.times))
    content = base64.b64encode(found.to_numpy(dtype="<f8").tobytes("F")).decode()
    return {"names": list(map(str, found.columns)), "content": content}
