"""A `where` as rows of drop-downs, with a field for whatever they cannot say."""

from dataclasses import dataclass

from sitefit._workbench.builder import terms
from sitefit._workbench.builder.draft import Draft
from sitefit._workbench.builder.fields import Choices, Form, Problems, number_in, paragraph
from sitefit_methods.formula.syntax import (
    Brackets,
    Call,
    Chain,
    Constant,
    Name,
    Unary,
    parse_expression,
    spell,
    spell_number,
)
from sitefit_methods.wording import NUMBERS
from sitefit_protocol.errors import StudyError

WRITTEN = "where"
_SPARE_ROWS = 4
_COMPARISONS = {
    ">=": "is at least",
    ">": "is above",
    "<=": "is at most",
    "<": "is below",
    "==": "equals",
    "!=": "does not equal",
}


@dataclass(frozen=True)
class Tests:
    whole: Choices
    open: Choices  # these end in a comparison, and need a number


def offered(draft: Draft) -> Tests:
    whole, needing_a_number = {}, {}
    for name, label in terms.labels(draft).items():
        subject, kind = spell(Name(name)), draft.kinds[name]
        if kind == "identifier" or not terms.can_be_named(name):
            continue
        for sign, words in (("==", "is"), ("!=", "is not")):
            for level in filter(str.isprintable, draft.declared(name).levels or ()):
                whole[f"{subject} {sign} {spell(Constant(level))}"] = f"{label} {words} {level}"
        unit = f" ({unit})" if (unit := draft.declared(name).unit) else ""
        for sign, words in _COMPARISONS.items() if kind in NUMBERS else ():
            needing_a_number[f"{subject} {sign}"] = f"{label}{unit} {words} …"
        whole[spell(Unary("!", Call("is.na", (Name(name),))))] = f"{label} is recorded"
    return Tests(whole, needing_a_number)


def fields(draft: Draft, where: str) -> dict[str, str]:
    tests, form, rest = offered(draft), dict[str, str](), []
    try:
        parts = terms.operands(parse_expression(where, ""), "&") if where.strip() else []
    except StudyError:
        return {WRITTEN: where}
    for part in map(spell, parts):
        start, _, limit = part.rpartition(" ")
        row = len(form) // 2
        if part in tests.whole:
            form |= {f"test-{row}": part, f"limit-{row}": ""}
        elif start in tests.open and number_in(limit) is not None:
            form |= {f"test-{row}": start, f"limit-{row}": limit}
        else:
            rest.append(part)
    return form | {WRITTEN: " & ".join(rest) if form else where}


def rows(form: Form) -> list[str]:
    """The numbers of the rows to show: those that are filled in, and some spare ones."""
    filled = [f[5:] for f, value in form.items() if f.startswith("test-") and value]
    spare = (str(row) for row in range(len(filled) + _SPARE_ROWS) if str(row) not in filled)
    return [*filled, *spare][: len(filled) + _SPARE_ROWS]


def read(draft: Draft, form: Form, problems: Problems, before: str = "") -> str:
    """If it says the same as `before`, it is that, with its spelling and comments."""
    where = _joined(draft, form, problems)
    return before if where == _joined(draft, fields(draft, before), {}) else where


def _joined(draft: Draft, form: Form, problems: Problems) -> str:
    tests, parts = offered(draft), []
    for row in rows(form):
        test, limit = form.get(f"test-{row}", ""), number_in(form.get(f"limit-{row}", ""))
        if test in tests.whole:
            parts.append(test)
        elif test in tests.open and limit is not None:
            parts.append(f"{test} {spell_number(float(limit))}")
        elif test in tests.open:
            problems[f"limit-{row}"] = "Give a number, such as 18 or 2.5."
        elif test:
            problems[f"test-{row}"] = "The plan no longer has that variable or level. Choose again."
    if written := paragraph(form, WRITTEN):
        try:
            node = parse_expression(written, "this condition")
        except StudyError as error:
            problems[WRITTEN] = str(error)
        else:
            is_looser = isinstance(node, Chain) and node.rest[0][0] == "|"
            parts.append(spell(Brackets(node) if is_looser else node) if parts else written)
    return " & ".join(parts)
