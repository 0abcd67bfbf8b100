"""Commands that make a master, write a study and recruit its sites."""

import getpass
import sys
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sitefit import _files
from sitefit_protocol.encoding import decode_text, printable, to_json
from sitefit_protocol.errors import SetupError
from sitefit_protocol.text import aligned, time_text

if TYPE_CHECKING:
    from sitefit._standing import Standing
    from sitefit._study import Study

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")]


def init(
    name: Annotated[
        str | None, typer.Option(help="How sites will know you. Default: your login name.")
    ] = None,
) -> None:
    """Make your key and card, in SITEFIT_HOME (default: ~/.sitefit).

    Example: sitefit init --name "Study lead"
    """
    from sitefit._master import CARD_FILE, Master, default_home

    master = Master.create(_login_name() if name is None else name)
    print(f"Send this card to each site's steward: {default_home() / CARD_FILE}")
    print(f"They will confirm its fingerprint with you: {master.card.fingerprint}")


def _login_name() -> str:
    try:
        return getpass.getuser()
    except (ImportError, KeyError, OSError):
        raise SetupError("Your login name is not known.", "Give a name with --name.") from None


def card() -> None:
    """Print your card, which each site's steward needs.

    Example: sitefit card > master-card.json
    """
    from sitefit._master import Master

    own = Master.load().card
    sys.stdout.buffer.write(to_json(own))
    print(f"Fingerprint: {own.fingerprint}", file=sys.stderr)


def methods() -> None:
    """List the methods.

    Example: sitefit methods
    """
    from sitefit_methods import registry

    print(aligned([name, method.about] for name, method in registry.methods().items()))


def new(
    study: StudyFile = Path("study.toml"),
    method: Annotated[
        str | None, typer.Option(help="Write a study of just this one from `sitefit methods`.")
    ] = None,
    catalogue: Annotated[
        Path | None,
        typer.Option("--from", metavar="CATALOGUE", help="Take this one's variables and sites."),
    ] = None,
) -> None:
    """Write a commented plan to edit. It runs as it is on the demo's data.

    Example: sitefit new plan.toml
    """
    from sitefit_methods.registry import method_named

    plan = (files("sitefit") / "example_plan.toml").read_text(encoding="utf-8")
    example = plan if method is None else method_named(method).example
    if study.exists():
        raise SetupError(f"{study} already exists.", "Give another name.")
    if catalogue:
        example = _started_from(catalogue, method)
    _files.write(study, example.encode())
    print(f"Wrote {study}. Edit it, then try it: sitefit dry-run {study} YOUR-DATA.csv")


def _started_from(path: Path, method: str | None) -> str:
    """The text of a plan whose one analysis counts the cohort."""
    from sitefit._study import Study
    from sitefit_methods.catalogue.count import RowCount

    if method:
        raise SetupError("A plan from a catalogue takes no --method.", "Add its analyses by hand.")
    catalogue = Study.load(path)
    title = f"A plan from {catalogue.title}"[:300]
    analyses = {"patients": {"method": RowCount.name}}
    return catalogue.start_plan(title=title, analyses=analyses)._text_over("")


def invite(
    study: StudyFile = Path("study.toml"),
    out: Annotated[Path, typer.Option(help="The page to write.")] = Path("invitation.html"),
) -> None:
    """Write one HTML page that describes a study to a prospective site, with your card in it.

    Example: sitefit invite study.toml --out invitation.html
    """
    from sitefit._documents.reports import invitation_html
    from sitefit._master import Master
    from sitefit._study import Study

    check_outputs([out], inputs=[study])
    _files.write(out, invitation_html(Study.load(study), Master.load().card).encode())
    print(f"Wrote {out}. Send it to each site; each answers with its card, for `sitefit add-site`.")


def add_site(
    study: StudyFile,
    cards: Annotated[
        list[Path] | None, typer.Argument(metavar="CARD...", help="Site cards.")
    ] = None,
    consortium: Annotated[
        str | None, typer.Option(metavar="NAME", help="Add its members. A roster's file will do.")
    ] = None,
    fingerprint: Annotated[
        str, typer.Option(help="The consortium's roster's, as a member's steward gave it to you.")
    ] = "",
) -> None:
    """Add sites to a study, with you as its master.

    Example: sitefit add-site study.toml north.json river.json
    """
    from sitefit._master import Master
    from sitefit._rosters import at_hub, find_sites
    from sitefit._study import Study

    master = Master.load()
    before = after = Study.load(study)
    added, roster = find_sites(cards or (), consortium, fingerprint)
    for site in added:
        after = after._with_site(master.card, site)
    after.save(study)
    print(aligned([site.name, site.place, site.fingerprint] for site in added))
    if roster and roster.version > 1:
        print(f"Each steward confirms the roster's fingerprint: {roster.fingerprint}")
    if consortium and (hub := at_hub(consortium)) and hub.awaited:
        print(f"Invited, and not yet in: {', '.join(hub.awaited)}.")
    if cards or not (roster and roster.version > 1):
        print("Confirm each fingerprint with its site.")
    _say_if_revised(study, before, after)


def remove_site(study: StudyFile, name: Annotated[str, typer.Argument(help="The site.")]) -> None:
    """Take a site out of a study.

    Example: sitefit remove-site study.toml river
    """
    from sitefit._study import Study

    before = Study.load(study)
    after = before._without_site(name)
    after.save(study)
    _say_if_revised(study, before, after)


def amend(
    study: StudyFile = Path("study.toml"),
    of: Annotated[
        str | None,
        typer.Option(metavar="ID", help="The approved plan, if you have edited it since."),
    ] = None,
    promote: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Make this follow-up one of the plan's analyses."),
    ] = None,
) -> None:
    """Start a revision of an approved plan. Then edit the file, and propose it.

    Example: sitefit amend plan.toml
    """
    from sitefit._study import Study

    plan = Study.load(study)
    if not plan._spec.is_plan:
        raise SetupError("Only a plan can be amended.", "Edit the study, and propose it again.")
    if promote:
        _promote(study, plan, [name.strip() for each in promote for name in each.split(",")], of)
        return
    plan._amending(of or plan.id).save(study)
    print(f"{study} now amends {(of or plan.id)[:12]}. Edit it, then: sitefit propose {study}")


def _promote(path: Path, plan: "Study", names: list[str], of: str | None) -> None:
    from sitefit import _blocking, _promotion

    plan.promote(*names, amends=of or _blocking.wait_for(_promotion.approved_version(plan)))
    plan._write(path, over=_promotion.text_after(decode_text(_files.read(path)), plan))
    print(f"{path} now amends {plan._spec.amends[:12]}, and has {', '.join(names)} in the plan.")
    print(f"It runs once every steward has approved it. Next: sitefit propose {path}")


def propose(study: StudyFile = Path("study.toml")) -> None:
    """Put a study in front of each site's steward. Safe to repeat.

    Example: sitefit propose study.toml
    """
    from sitefit import _blocking, _master, _standing, _study

    loaded = _study.Study.load(study)
    _show(loaded, _blocking.wait_for(_standing.propose(loaded, _master.Master.load())))


def retract(study: StudyFile = Path("study.toml")) -> None:
    """Take a proposal back from each site whose steward has not decided on it.

    Example: sitefit retract study.toml
    """
    from sitefit import _blocking, _master, _standing, _study

    loaded = _study.Study.load(study)
    _show(loaded, _blocking.wait_for(_standing.retract(loaded, _master.Master.load())))


def status(study: StudyFile = Path("study.toml")) -> None:
    """Check that each site answers, and show where the study stands there.

    Example: sitefit status study.toml
    """
    from sitefit import _blocking, _master, _standing, _study

    loaded = _study.Study.load(study)
    _show(loaded, _blocking.wait_for(_standing.status(loaded, _master.Master.load())))


def message(
    study: StudyFile = Path("study.toml"),
    text: Annotated[str | None, typer.Argument(help="Without it, just read.")] = None,
    site: Annotated[str | None, typer.Option(help="Default: every site.")] = None,
) -> None:
    """Write to the stewards of a proposed study, and show their answers and contacts.

    Example: sitefit message plan.toml "Stage is the one at diagnosis." --site river
    """
    from sitefit import _blocking, _master, _messages, _study

    loaded, master = _study.Study.load(study), _master.Master.load()
    found = _blocking.wait_for(
        _messages.read(loaded, master, site)
        if text is None
        else _messages.send(loaded, master, text, site)
    )
    for each in found:
        lines = [f"{time_text(m.at)}  {m.sender}: {m.text}" for m in each.messages]
        if each.error:
            lines = [f"{each.error.cause} {each.error.next_step}"]
        print(printable(each.site + f" ({each.contact})" * bool(each.contact)))
        print(*(f"  {printable(line)}" for line in lines or ["No messages."]), sep="\n")
    if any(each.error for each in found):
        raise typer.Exit(1)


def check_outputs(outputs: list[Path | None], inputs: list[Path]) -> None:
    """Before the work, so that a typing slip neither wastes it nor overwrites what it needs."""
    taken = {path.resolve() for path in inputs}
    for path in filter(None, outputs):
        if path.is_dir() or not path.absolute().parent.is_dir():
            raise SetupError(f"Cannot write {path}.", "Name a file in a folder that exists.")
        if path.resolve() in taken:
            raise SetupError(f"{path} is given twice, and would be overwritten.", "Rename one.")
        taken.add(path.resolve())


def _say_if_revised(path: Path, before: "Study", after: "Study") -> None:
    if after.id != before.id:
        print(f"The study's id is now {after.id[:12]}. Next: sitefit propose {path}")


def _show(study: "Study", standings: "list[Standing]") -> None:
    from sitefit._asking_stewards import expiry_warning
    from sitefit._follow_ups_left import in_words

    print(f"Study {study.id}")
    print(aligned([each.site, each.state, each.note] for each in standings))
    if follow_ups_left := in_words(study, standings):
        print(printable(follow_ups_left))
    if warning := expiry_warning({each.site: each.expires for each in standings}):
        print(printable(f"Warning: {warning}"))
    if any(each.error for each in standings):
        raise typer.Exit(1)
