"""`sitefit-site study`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import msgspec
import typer

from sitefit_admin.cli import study_text
from sitefit_admin.cli.common import read_toml, say, steward_of
from sitefit_admin.cli.consent import AcceptExposure, consent_to
from sitefit_admin.cli.groups import Group
from sitefit_admin.cli.sources import Waive
from sitefit_console import revisions
from sitefit_console.waivers import ADVICE, is_reason
from sitefit_console.wording import FOLLOW_UP_RENEWAL, lacking, state_of, what_follow_ups_allow
from sitefit_policies.rules.noisy_counts import USUAL_QUOTA
from sitefit_protocol.errors import SetupError
from sitefit_protocol.sources import ColumnRule, Mapping
from sitefit_protocol.text import aligned, assignments
from sitefit_runtime.calls import StudyRecord, Terms

if TYPE_CHECKING:
    from sitefit_console.steward import Steward

app = Group("Review, approve and withdraw studies.")

Id = Annotated[str, typer.Argument(metavar="ID", help="A study's id, or its first 6 characters.")]
SourceName = Annotated[str | None, typer.Option(help="Needed if the site has several.")]
Renames = Annotated[
    list[str] | None,
    typer.Option("--map", metavar="VARIABLE=COLUMN", help="Take a variable from this column."),
]
MappingFile = Annotated[Path | None, typer.Option(help="A TOML file of recodes and conversions.")]
Strike = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help='Leave this analysis of a plan out; "" for none.'),
]
FollowUps = Annotated[
    bool | None,
    typer.Option("--follow-ups/--no-follow-ups", help="Let a plan run analyses with no review."),
]
Reason = Annotated[str, typer.Option(help="It goes in the audit log, so name no patient.")]


@app.command("list")
def list_studies(context: typer.Context) -> None:
    """List the studies, newest first."""
    with steward_of(context) as steward:
        records = steward.studies()
    rows = [
        (r.id[:12], state_of(r), r.study.master.name if r.study.master else "", r.study.title)
        for r in records
    ]
    print(aligned([("id", "state", "master", "title"), *rows]) if rows else "No proposals yet.")
    for line in (line for record in records for line in study_text.about_expiry(record)):
        say(line)


@app.command()
def show(
    context: typer.Context,
    study: Id,
    source: SourceName = None,
    rename: Renames = None,
    mapping: MappingFile = None,
    strike: Strike = None,
    follow_ups: FollowUps = None,
) -> None:
    """Show what a study asks for, each rule's verdict, and a trial fit on this site's data.

    Example: sitefit-site study show 3fa9c1 --source registry
    """
    with steward_of(context) as steward:
        record, records = steward.study(study), steward.studies()
        earlier = revisions.amended(record, records) if record.state == "pending" else None
        print(study_text.request(record, earlier), flush=True)
        if (
            source is None
            and not revisions.standing_terms(record, records)
            and len(steward.sources()) != 1
        ):
            print("\nAdd --source NAME for the rules' verdicts and a trial on your data.")
            return
        terms = _terms(steward, record, source, rename, mapping, strike, follow_ups)
        if record.approval:
            terms = msgspec.structs.replace(terms, waivers=record.approval.terms.waivers)
        found = steward.assess(record.id, terms)
        print(study_text.assessment(record, terms, found, revisions.unchanged(earlier, record)))


@app.command()
def approve(
    context: typer.Context,
    study: Id,
    source: SourceName = None,
    days: Annotated[float, typer.Option(help="Until the approval expires.")] = 90,
    budget: Annotated[int | None, typer.Option(help="Numbers that may be released.")] = None,
    waive: Waive = None,
    rename: Renames = None,
    mapping: MappingFile = None,
    strike: Strike = None,
    follow_ups: FollowUps = None,
    counts_per_month: Annotated[
        int | None, typer.Option(help=f"A catalogue's quota. Default: {USUAL_QUOTA}, or as it was.")
    ] = None,
    own_count: Annotated[
        bool | None,
        typer.Option("--own-count/--no-own-count", help="Let a catalogue show this site's count."),
    ] = None,
    accept_exposure: AcceptExposure = False,
) -> None:
    """Freeze an encrypted snapshot of the columns that a study needs, and let it run.

    Warnings are shown first. In a terminal, you are asked to accept one about patients' values.

    Example: sitefit-site study approve 3fa9c1 --source registry --days 30
    """
    waivers = assignments(waive or (), "--waive")
    with steward_of(context) as steward:
        record = steward.study(study)
        terms = _terms(steward, record, source, rename, mapping, strike, follow_ups)
        terms = msgspec.structs.replace(terms, days=days, budget=budget, waivers=waivers)
        if counts_per_month is None and record.study.is_catalogue:
            counts_per_month = terms.quota  # so that the audit row has the figure
        if counts_per_month is not None:
            terms = msgspec.structs.replace(terms, counts_per_month=counts_per_month)
        if own_count is not None:
            terms = msgspec.structs.replace(terms, shows_own_count=own_count)
        _approve(steward, record, terms, accept_exposure)


@app.command()
def renew(
    context: typer.Context,
    study: Id,
    days: Annotated[
        float | None, typer.Option(help="From now. Default: as many as were approved.")
    ] = None,
    accept_exposure: AcceptExposure = False,
) -> None:
    """Move an approval's expiry, and keep its snapshot, terms and budget.

    If it has expired, its rows are gone. It is then approved again on its earlier terms, which
    reads the source and applies the rules.

    Example: sitefit-site study renew 3fa9c1 --days 180
    """
    with steward_of(context) as steward:
        record = steward.study(study)
        if not (terms := record.expired_terms):
            print(study_text.standing(steward.renew(record.id, days)))
            return
        say(f"It has expired, so it is approved again from {terms.source}, on its earlier terms.")
        # A waiver for one small difference says nothing about the next one.
        waivers = {rule: why for rule, why in terms.waivers.items() if rule != "difference"}
        days = terms.days if days is None else days
        terms = msgspec.structs.replace(terms, days=days, waivers=waivers)
        _approve(steward, record, terms, accept_exposure)


@app.command()
def message(
    context: typer.Context,
    study: Id,
    text: Annotated[str, typer.Argument(help="It leaves the site, so name no patient.")],
) -> None:
    """Write to a study's investigator. `study show` has the answers.

    Example: sitefit-site study message 3fa9c1 "Is stage the one at diagnosis?"
    """
    with steward_of(context) as steward:
        steward.send_message(study, text)
    print("Sent.")


@app.command()
def reject(
    context: typer.Context,
    study: Id,
    reason: Annotated[str, typer.Option(help="The investigator sees it: name no patient.")],
) -> None:
    """Turn a proposal down."""
    with steward_of(context) as steward:
        print(study_text.standing(steward.reject(study, reason)))


@app.command()
def withdraw(context: typer.Context, study: Id, reason: Reason = "") -> None:
    """End an approval at once, mid-run too, and delete its snapshot."""
    with steward_of(context) as steward:
        print(study_text.standing(steward.withdraw(study, reason)))


@app.command()
def suspend(context: typer.Context, study: Id, reason: Reason = "") -> None:
    """Stop a study for now, and keep its snapshot."""
    with steward_of(context) as steward:
        print(study_text.standing(steward.suspend(study, reason)))


@app.command()
def resume(context: typer.Context, study: Id, reason: Reason = "") -> None:
    """Let a suspended study run again."""
    with steward_of(context) as steward:
        print(study_text.standing(steward.resume(study, reason)))


@app.command()
def top_up(
    context: typer.Context,
    study: Id,
    reason: Reason,
    numbers: Annotated[
        int | None,
        typer.Argument(help="How many more may be released. Default: enough for one more run."),
    ] = None,
    accept_exposure: AcceptExposure = False,
) -> None:
    """Add to a study's budget, or to that of each analysis of a plan.

    With no number, each analysis gets just what it lacks for one more run.

    Example: sitefit-site study top-up 3fa9c1 --reason "A run on this month's rows"
    """
    with steward_of(context) as steward:
        warning = steward.assess_top_up(study, numbers)
        if numbers is None:
            say(lacking(steward.study(study)))
        shown = f"Warning: {warning}"
        if warning:
            say(shown)
        consent = consent_to(warning, is_accepted_in_advance=accept_exposure)
        print(study_text.standing(steward.top_up(study, numbers, reason, consent), [shown]))


@app.command()
def renew_follow_ups(
    context: typer.Context, study: Id, reason: Reason = "", accept_exposure: AcceptExposure = False
) -> None:
    """Give a plan with rounded results its whole grant of follow-ups again.

    Example: sitefit-site study renew-follow-ups 3fa9c1 --reason "The reviewers' questions"
    """
    with steward_of(context) as steward:
        approval, warning = steward.study(study).approval, ""
        if approval and approval.follow_ups_left is not None:  # otherwise the act says why it fails
            say(FOLLOW_UP_RENEWAL)
            if warning := approval.exposure:
                say(f"Warning: {warning}")
        consent = consent_to(warning, is_accepted_in_advance=accept_exposure)
        renewed = steward.renew_follow_ups(study, reason, consent)
        print(study_text.standing(renewed, [f"Warning: {warning}"]))


def _approve(steward: "Steward", record: StudyRecord, terms: Terms, accept_exposure: bool) -> None:
    found = steward.assess(record.id, terms, with_trials=False)
    # Scripts written for version 0.1 may give any text, so only the console insists.
    for rule in (rule for rule, why in terms.waivers.items() if not is_reason(why)):
        say(f"Warning: the reason to waive `{rule}` says too little. {ADVICE}")
    # A study that cannot be approved has no risk to accept. Trying it gives the reasons.
    shown = study_text.before_approval(record, terms, found) if found.can_be_approved else []
    if shown and terms.follow_ups:
        print(what_follow_ups_allow(record))
    for line in shown:
        print(line)
    if record.study.reruns:
        say(study_text.about_schedule(steward.source(terms.source), terms.days))
    warning = found.exposure if found.can_be_approved else ""
    consent = consent_to(warning, is_accepted_in_advance=accept_exposure)
    print(study_text.standing(steward.approve(record.id, terms, consent), shown))


def _terms(
    steward: "Steward",
    record: StudyRecord,
    source: str | None,
    renames: list[str] | None,
    mapping_file: Path | None,
    strike: list[str] | None,
    follow_ups: bool | None,
) -> Terms:
    """What is not given stays as it is, or as in the plan that this one amends."""
    current = revisions.standing_terms(record, steward.studies())
    if source is None:
        names = [current.source] if current else [each.name for each in steward.sources()]
        if len(names) != 1:
            raise SetupError(
                "Which source should the study use?",
                f"Add --source with one of: {', '.join(names)}."
                if names
                else "Add one with `sitefit-site source add`.",
            )
        source = names[0]
    try:
        mapping = msgspec.convert(read_toml(mapping_file), Mapping)
    except msgspec.ValidationError as error:
        raise SetupError(
            f"{mapping_file} is not a valid mapping: {error}.", "Correct it."
        ) from None
    for variable, column in assignments(renames or (), "--map").items():
        rule = mapping.get(variable, ColumnRule())
        mapping[variable] = msgspec.structs.replace(rule, column=column)
    if current and current.source == source:
        mapping = current.mapping | mapping
    kept = current or Terms(source=source)
    return Terms(
        source=source,
        mapping=mapping,
        struck=kept.struck if strike is None else tuple(dict.fromkeys(filter(None, strike))),
        follow_ups=kept.follow_ups if follow_ups is None else follow_ups,
        counts_per_month=kept.counts_per_month,
        shows_own_count=kept.shows_own_count,
    )
