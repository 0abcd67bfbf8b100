"""A project's data dictionary, and the export columns that follow from it."""

import html
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from sitefit_protocol.errors import DataError
from sitefit_sources.table import Column
from sitefit_sources.text import clean, show

EVENT = "redcap_event_name"
INSTRUMENT = "redcap_repeat_instrument"
INSTANCE = "redcap_repeat_instance"
ACCESS_GROUP = "redcap_data_access_group"

CHOICES = "select_choices_or_calculations"
VALIDATION = "text_validation_type_or_show_slider_number"
DOWNLOAD_HEADERS = {
    "field_name": "Variable / Field Name",
    "form_name": "Form Name",
    "field_type": "Field Type",
    "field_label": "Field Label",
    CHOICES: "Choices, Calculations, OR Slider Labels",
    VALIDATION: "Text Validation Type OR Show Slider Number",
    "identifier": "Identifier?",
}
ANNOTATION = "field_annotation"  # old servers have none
ALL_HEADERS = DOWNLOAD_HEADERS | {ANNOTATION: "Field Annotation"}

_FIXED_CHOICES = {"yesno": {"1": "Yes", "0": "No"}, "truefalse": {"1": "True", "0": "False"}}
_STATUSES = {"0": "Incomplete", "1": "Unverified", "2": "Complete"}
_NO_MISSING = re.compile(r"(?<![\w@-])@NOMISSING(?![\w-])")
_TAG = re.compile(r"</?(?:b|i|u|p|a|br|em|div|span|font|strong|sub|sup|h\d)(?:\s[^<>]*)?/?>", re.I)


@dataclass(frozen=True, eq=False)
class Variable(Column):
    field: str = ""  # its name in the dictionary, by which the API is asked for it
    form: str = ""
    checkbox: bool = False
    has_missing_codes: bool = True
    stored: str = ""  # the export's column, where the name adds an event or a rule to it
    event: str = ""
    rule: str = ""


class Dictionary:
    def __init__(self, name: str, fields: Iterable[Mapping[str, str]]) -> None:
        self.notes: list[str] = []
        self.variables: list[Variable] = []
        self.statuses: dict[str, str] = {}  # by form, its status column
        for field in fields:
            self.variables += self._variables(
                {key: clean(field.get(key, "")) for key in ALL_HEADERS}
            )
        if not self.variables:
            raise DataError(f"The data dictionary of {name} is empty.", "Download it again.")
        self.id = self.variables[0].name
        self.forms = list(dict.fromkeys(variable.form for variable in self.variables))
        taken = {variable.name for variable in self.variables}
        for form in self.forms:
            if (status := f"{form}_complete") not in taken:
                self.statuses[form] = status
                self.variables.append(Variable(status, choices=_STATUSES, field=status, form=form))

    def _variables(self, field: dict[str, str]) -> Iterator[Variable]:
        name, kind, label = field["field_name"], field["field_type"].lower(), field["field_label"]
        choices = _FIXED_CHOICES.get(kind, {})
        if kind in ("radio", "dropdown", "checkbox"):
            choices, doubtful = parse_choices(field[CHOICES])
            if doubtful:
                self.notes.append(
                    f"A | in the choices of {show(name)} is taken as part of a label."
                )
        has_codes = not _NO_MISSING.search(field[ANNOTATION])
        if not has_codes and "@IF" in field[ANNOTATION]:
            self.notes.append(
                f"The field {show(name)} has @NOMISSING beside @IF. It is taken to hold in every "
                "record, so recode any missing-data codes in that field."
            )
        labels = {name: _plain(label)}
        if kind == "checkbox":
            labels = {
                checkbox_column(name, code): f"{labels[name]}: {text}"
                for code, text in choices.items()
            }
        for column, text in labels.items() if kind != "descriptive" else ():
            yield Variable(
                column,
                label=text,
                choices={} if kind == "checkbox" else choices,
                identifier=field["identifier"].lower() not in ("", "n", "no", "0"),
                # An export may force dots, and REDCap's numbers have no thousands separators.
                decimal_marks=".," if field[VALIDATION].endswith("comma_decimal") else ".",
                field=name,
                form=field["form_name"],
                checkbox=kind == "checkbox",
                has_missing_codes=has_codes,
            )


def parse_choices(text: str) -> tuple[dict[str, str], bool]:
    """Labels by code, and whether a piece without a code was joined to the label before it."""
    pieces = [piece.strip() for piece in re.split(r"[|\n]", text) if piece.strip()]
    choices: dict[str, str] = {}
    last_code, doubtful = None, False
    for piece in pieces:
        code, comma, label = (part.strip() for part in piece.partition(","))
        if comma:
            choices[code], last_code = _plain(label), code
        elif last_code is None:
            choices[code] = code
        else:
            choices[last_code] += f" | {_plain(piece)}"
            doubtful = True
    return choices, doubtful


def checkbox_column(field: str, code: str) -> str:
    return f"{field}___{re.sub('[^a-z0-9]', '_', code.lower())}"


def _plain(label: str) -> str:
    return " ".join(html.unescape(_TAG.sub("", label)).split())
