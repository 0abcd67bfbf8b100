"""Holds a study's id to one order of columns.

The id leaves out the order of [variables], and `.` in a formula follows that order. Sites hold a
study to the order in which it was first proposed, and say so when a run opens. Those of version 0.1
say nothing, so the master remembers the order too.
"""

from collections.abc import Sequence
from pathlib import Path

from sitefit import _files
from sitefit._master import Master
from sitefit._study import Study
from sitefit_protocol.encoding import Versioned, from_json, to_json
from sitefit_protocol.errors import StudyError

_SHOWN = 12


class _Proposed(Versioned, frozen=True, kw_only=True, tag_field="kind", tag="proposed-order"):
    columns: tuple[str, ...]
    variables: tuple[str, ...]


def matters(study: Study) -> bool:
    """Returns whether the order of a single study's variables decides the order of its columns."""
    if study._spec.is_plan:  # every site of a plan states its columns
        return False
    variables = study._spec.to_dict().get("variables", {})
    turned = study._spec.replace(variables=dict(reversed(variables.items())))
    return Study._of(turned)._method.columns != study._method.columns


def remember(study: Study, master: Master) -> None:
    """Stores the order in which a study was first proposed, if that order matters."""
    if (path := _path(study, master)) and not path.exists() and matters(study):
        _files.make_folder(path.parent)
        proposed = _Proposed(columns=study._method.columns, variables=tuple(study._spec.variables))
        _files.write(path, to_json(proposed))


def forget(study: Study, master: Master) -> None:
    """Deletes the stored order, as when the proposal is retracted."""
    if path := _path(study, master):
        path.unlink(missing_ok=True)


def require_as_proposed(study: Study, master: Master) -> None:
    """Raises StudyError if the study's columns are not in the order that was proposed."""
    if not ((path := _path(study, master)) and path.exists()):
        return
    proposed = from_json(_files.read(path), _Proposed, "record of a proposal")
    if proposed.columns != study._method.columns:
        order = ", ".join(proposed.variables[:_SHOWN])
        rest = f" and so on, as in {path}" * (len(proposed.variables) > _SHOWN)
        raise StudyError(
            "The study was proposed with its variables in another order, and `.` follows it.",
            f"Put [variables] back in the order {order}{rest}. Or change the title and propose "
            "the study anew.",
            code="design",
        )


def warnings(study: Study, silent_sites: Sequence[str]) -> list[str]:
    """Returns a warning for the result, if the order matters and some sites did not confirm it."""
    if not (silent_sites and matters(study)):
        return []
    return [
        f"The sitefit at {', '.join(silent_sites)} is too old to confirm the order of its columns. "
        "The names are right only if [variables] has not been reordered since the study was first "
        "proposed. To be sure, write the terms out in place of `.`."
    ]


def _path(study: Study, master: Master) -> Path | None:
    return master.home and master.home / "proposed" / f"{study.id}.json"
