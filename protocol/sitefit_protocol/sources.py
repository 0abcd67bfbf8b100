"""How a steward describes a source and maps a study onto it. These never leave a site."""

from typing import Any, Literal

import msgspec

from sitefit_protocol.advice import Text
from sitefit_protocol.encoding import Record, Versioned


class Source(Versioned, frozen=True, kw_only=True):
    kind: str = ""  # file, redcap-export, redcap, sql, i2b2 or omop; empty to tell by location
    location: str = ""  # a path or URL; for an upload, the file's name
    settings: dict[str, Any] = msgspec.field(default_factory=dict)
    secret: str = ""  # a REDCap token or database password
    content: bytes | None = None  # an uploaded file

    def __repr__(self) -> str:
        return f"Source(kind={self.kind!r})"


# What becomes of a stored secret when a source is replaced and no new secret is given. At an
# unchanged address it is kept, unless the choice is "drop". At another address, "keep" sends it
# there, "drop-if-moved" deletes it, and "ask-if-moved" refuses the replacement.
CredentialsChoice = Literal["ask-if-moved", "drop-if-moved", "keep", "drop"]


class SourceChange(Record, frozen=True, kw_only=True):
    """How a steward replaces a source. Whatever is empty in `given` stays as it is."""

    given: Source
    keeps_settings: bool = True  # or else those in `given` are all that the source will have
    dropped_settings: tuple[str, ...] = ()
    credentials: CredentialsChoice = "ask-if-moved"
    refresh_hours: float | None = None
    keeps_schedule: bool = True  # if no `refresh_hours` are given


class ColumnRule(Record, frozen=True, kw_only=True, omit_defaults=True):
    """Where one study variable comes from. Without a rule it is the column of the same name."""

    column: str = ""
    recode: dict[str, str] = msgspec.field(default_factory=dict)  # to "" means missing
    unit: str = ""  # the column's, by name. It is converted to the study's
    to_unit: str = ""  # only where the study names none that can be converted to
    multiply: float = 1.0
    add: float = 0.0
    days_from: str = ""  # with days_to: the days between two date columns
    days_to: str = ""
    recorded: bool = True  # or the source has no such column, and every value is missing


Mapping = dict[str, ColumnRule]  # by study variable


class Field(Record, frozen=True, kw_only=True):
    name: str
    label: str = ""
    levels: tuple[str, ...] = ()  # from the source's own dictionary, never from its rows
    identifier: bool = False


class Catalogue(Record, frozen=True, kw_only=True):
    """What testing a source finds."""

    fields: tuple[Field, ...]
    rows: int | None = None
    notes: tuple[Text, ...] = ()


class SourceValue(Record, frozen=True, kw_only=True):
    """One of a column's own values."""

    text: str
    label: str = ""  # from the source's dictionary
    rows: int
    read_as: str | None  # a level or a number; "" for missing; None while nobody has said
    is_suggested: bool = False


class VariableSurvey(Record, frozen=True, kw_only=True):
    """What a mapping makes of one variable."""

    rule: ColumnRule  # with any suggestions in it
    is_suggested: bool = False
    column: str = ""  # as the source spells it, if there is one
    values: tuple[SourceValue, ...] = ()  # all if they are few, and else those that need a choice
    problem: tuple[Text, ...] = ()  # the cause and the next step
    doubts: tuple[Text, ...] = ()  # what looks wrong, and may be right
    # Afterwards:
    counts: tuple[int, ...] = ()  # by level, or of 0 and 1
    spread: tuple[float, float, float] | None = None  # the least, the median and the greatest
    groups: int | None = None
    missing: int | None = None


class Survey(Record, frozen=True, kw_only=True):
    """A source as a mapping reads it. For the steward alone."""

    fields: tuple[Field, ...]
    rows: int
    variables: dict[str, VariableSurvey]
