"""Pages that stand alone: they run nothing and load nothing."""

from sitefit._documents.rendering import document
from sitefit._saved import Saved, SavedResults, Stopped
from sitefit._shown.snapshots import notes_on
from sitefit._study import Study
from sitefit_methods.plans import describe, what_leaves
from sitefit_protocol.cards import MasterCard
from sitefit_protocol.encoding import to_json


def notebook_html(saved: Saved | SavedResults) -> str:
    if isinstance(saved, Saved):
        return document(
            "notebook.html", title=saved.title, analyses={"": (saved.task, saved)}, notes=[]
        )
    study = saved.spec
    analyses = {
        name: (
            saved.spec_of(name).task(name),
            each if isinstance(each, Stopped) else saved.one(name),
        )
        for name, each in saved.analyses.items()
    }
    return document("notebook.html", title=study.title, analyses=analyses, notes=notes_on(saved))


def invitation_html(study: Study, master: MasterCard) -> str:
    """For a prospective site. It draws on the study alone."""
    return document(
        "invitation.html",
        study=study._spec,
        description=describe(study._spec),
        what_leaves=what_leaves(study._spec),
        master=master,
        card=to_json(master),
    )
