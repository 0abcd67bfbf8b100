"""A study: a computation's definition and its parties' cards. It holds no data."""

import math
import tomllib
from typing import Any

import msgspec
import tomli_w

from sitefit_protocol import limits
from sitefit_protocol.cards import MasterCard, SiteCard
from sitefit_protocol.encoding import Record, canonical, decode_text, sha256
from sitefit_protocol.errors import StudyError

STUDY_VERSION = 1
_OPTION_DEPTH = 3


class Variable(Record, frozen=True, omit_defaults=True):
    levels: tuple[str, ...] | None = None  # the first is the reference
    range: tuple[float, float] | None = None
    unit: str = ""
    label: str = ""

    def __post_init__(self) -> None:
        if self.levels is not None:
            if self.range is not None:
                raise ValueError("a variable has levels or a range, not both")
            if not 2 <= len(self.levels) <= limits.LEVELS:
                raise ValueError(f"a variable needs 2 to {limits.LEVELS} levels")
            if not all(level.strip() for level in self.levels):
                raise ValueError("a level is blank")
            if len({level.strip() for level in self.levels}) < len(self.levels):
                raise ValueError("a level is listed twice")
        if self.range is not None:
            low, high = self.range
            if not (math.isfinite(low) and math.isfinite(high) and low <= high):
                raise ValueError("a range is two finite numbers, the lower first")


class StudySpec(Record, frozen=True, kw_only=True, omit_defaults=True, dict=True):
    title: str
    description: str = ""
    method: str
    formula: str = ""
    where: str = ""
    variables: dict[str, Variable] = msgspec.field(default_factory=dict)
    options: dict[str, Any] = msgspec.field(default_factory=dict)
    master: MasterCard | None = None
    sites: tuple[SiteCard, ...] = ()  # in order of name, which is their order in every round

    def __post_init__(self) -> None:
        if not 0 < len(self.title.strip()) <= 300:
            raise ValueError("the title needs 1 to 300 characters")
        if len(self.description) > 5_000 or len(self.method) > 50:
            raise ValueError("the description or the method's name is too long")
        if max(len(self.formula), len(self.where)) > limits.FORMULA_CHARACTERS:
            raise ValueError(f"a formula may have {limits.FORMULA_CHARACTERS:,} characters")
        if len(self.variables) > limits.VARIABLES or len(self.sites) > limits.SITES:
            raise ValueError(
                f"a study may have {limits.VARIABLES:,} variables and {limits.SITES} sites"
            )
        _plain(self.options, _OPTION_DEPTH)
        for same in ({s.name.casefold() for s in self.sites}, {s.id for s in self.sites}):
            if len(same) < len(self.sites):
                raise ValueError("two sites have the same name or key")
        in_order = tuple(sorted(self.sites, key=lambda site: site.name))
        msgspec.structs.force_setattr(self, "sites", in_order)

    @property
    def id(self) -> str:
        """The hash of all that a steward approves. Where a site is to be found is not in it."""
        if "_id" not in self.__dict__:
            content = self.to_dict()
            for site in content.get("sites", ()):
                del site["url"], site["tls_pin"]
            self.__dict__["_id"] = sha256(canonical(_plain(content, _OPTION_DEPTH + 2)))
        return str(self.__dict__["_id"])

    def to_dict(self) -> dict[str, Any]:
        return {"version": STUDY_VERSION, **msgspec.to_builtins(self)}

    def to_toml(self) -> str:
        return tomli_w.dumps(self.to_dict())

    def replace(self, **changes: Any) -> "StudySpec":
        return study_from_dict(self.to_dict() | msgspec.to_builtins(changes))

    def position(self, site_id: str) -> int:
        return [site.id for site in self.sites].index(site_id)


def parse_study(raw: bytes) -> StudySpec:
    """Read a study file. The formula stays text here; the method checks it."""
    if len(raw) > limits.STUDY_BYTES:
        raise StudyError(
            f"The study file is larger than {limits.STUDY_BYTES // limits.KIB} KiB.",
            "Check that it is the right file.",
        )
    try:
        return study_from_dict(tomllib.loads(decode_text(raw)))
    except UnicodeError:
        raise StudyError("The study file is not UTF-8 text.", "Save it as UTF-8.") from None
    except RecursionError:
        raise StudyError("The study file is nested too deeply.", "Flatten it.") from None
    except ValueError as error:
        raise StudyError(f"The study file is not valid TOML: {error}.", "Correct it.") from None


def study_from_dict(content: dict[str, Any]) -> StudySpec:
    content = dict(content)
    version = content.pop("version", STUDY_VERSION)
    if version != STUDY_VERSION:
        raise StudyError(
            f"The study has format version {version!r}, which this sitefit cannot read.",
            "Upgrade sitefit.",
        )
    if isinstance(variables := content.get("variables"), dict):
        content["variables"] = {name: _variable(name, each) for name, each in variables.items()}
    try:
        return msgspec.convert(content, StudySpec)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise _invalid(str(error).replace("`$.", "`")) from None


def _variable(name: object, declared: object) -> Variable:
    if isinstance(declared, dict) and isinstance(declared.get("levels"), list | tuple):
        # `levels = [1, 2, 3]` is how people write codes.
        levels = [str(level) if type(level) is int else level for level in declared["levels"]]
        declared = declared | {"levels": levels}
    try:
        return msgspec.convert(declared, Variable)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise _invalid(f"variable {name!r}: {error}".replace("`$.", "`")) from None


def _invalid(detail: str) -> StudyError:
    return StudyError(f"The study is not valid: {detail}.", "Correct the study file.")


def _plain(value: Any, depth: int) -> Any:
    """Allow only what JSON holds exactly, and give 1.0 and 1 the same spelling."""
    if isinstance(value, float) and math.isfinite(value):
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, str | bool) or (isinstance(value, int) and abs(value) < 2**53):
        return value
    if isinstance(value, list | tuple) and depth:
        return [_plain(item, depth - 1) for item in value]
    if isinstance(value, dict) and depth and all(isinstance(key, str) for key in value):
        return {key: _plain(item, depth - 1) for key, item in value.items()}
    raise ValueError("an option is text, true/false, a finite number, or a list of those")
