"""What an analysis's variables stand for, to be shown beside its numbers."""

from sitefit_methods.registry import method_for
from sitefit_protocol import units
from sitefit_protocol.encoding import printable
from sitefit_protocol.study import Task, Variable


def legend(task: Task) -> dict[str, str]:
    """By name, for each variable that it reads and that the study says anything of."""
    read = {need.name for need in method_for(task).needs}
    said = {name: _in_words(each) for name, each in task.variables.items() if name in read}
    return {name: words for name, words in said.items() if words}


def legend_lines(task: Task) -> list[str]:
    return [printable(f"{name}: {words}") for name, words in legend(task).items()]


def event_text(declared: Variable) -> str:
    if not (declared.event and declared.levels):
        return ""
    return f"The event is “{declared.event}”, and not “{declared.levels[0]}”."


def _in_words(declared: Variable) -> str:
    if not (declared.label or declared.meaning or declared.event):
        return ""
    unit = "" if units.is_stated_in(declared.label, declared.unit) else declared.unit
    heading = ", ".join(filter(None, [declared.label, unit]))
    levels = f"Its first level is “{declared.levels[0]}”." if declared.levels else ""
    values = event_text(declared) or levels
    parts = filter(None, [heading.strip(), declared.meaning.strip(), values])
    return " ".join(part if part.endswith((".", "?", "!")) else f"{part}." for part in parts)
