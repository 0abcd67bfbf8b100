"""Checks each key of a study's definition by itself, and keeps those that pass."""

from collections.abc import Callable, Collection
from difflib import get_close_matches
from typing import Any

from sitefit_methods.catalogue.count import RowCount
from sitefit_protocol.errors import StudyError
from sitefit_protocol.study import SINGLE, Analysis, StudySpec, study_from_dict

Table = dict[str, Any]

# These take the place of what is mistaken or absent, so that the rest can still be checked.
ANY_TITLE = {"title": "Untitled"}
ANY_ANALYSIS = {"method": RowCount.name}

_KEYS_OF_A_SINGLE_ANALYSIS = ("method", "formula", "options")
_KEYS_THAT_ONLY_DESCRIBE = ("label", "unit", "meaning", "range")


class Salvaged:
    """The mistakes in the keys of a definition, and the study that is left without them."""

    def __init__(self, content: Table) -> None:
        self.mistakes: list[StudyError] = []
        self.unknown_variables = set[str]()  # it is not clear whether these have levels, or which
        self.lost_keys: dict[str, set[str]] = {}  # for each analysis, its mistaken or absent keys
        version = content.get("version", 1 + ("analyses" in content))
        self.is_plan = version != 1
        self._least: Table = {"version": int(version), **ANY_TITLE}
        self._least |= {"analyses": {"any": ANY_ANALYSIS}} if self.is_plan else ANY_ANALYSIS

        groups = ("variables", "analyses", "follow_ups") if self.is_plan else ("variables",)
        listed = {
            key: content[key]
            for key in groups
            if isinstance(content.get(key), dict) and content[key]
        }
        own_keys = () if self.is_plan else _KEYS_OF_A_SINGLE_ANALYSIS
        head = {key: each for key, each in content.items() if key not in (*listed, *own_keys)}
        is_catalogue = version == 3 and "variables" in listed and head.get("analyses", {}) == {}
        if is_catalogue:
            head.pop("analyses", None)
        has_analyses = is_catalogue or "analyses" in content
        sound = self._least | self._sound_head(head, has_analyses=has_analyses)
        self.lost_head_keys = head.keys() - sound.keys()

        sound["variables"] = {
            name: self._sound_variable(name, declared)
            for name, declared in listed.pop("variables", {}).items()
        }
        if not self.is_plan:
            own = {key: content[key] for key in own_keys if key in content}
            sound |= self._sound_analysis(SINGLE, own, lambda table: table)
        for group, analyses in listed.items():
            sound[group] = self._sound_analyses(group, analyses) or sound.get(group, {})
        self.study: StudySpec | None = None
        try:
            self.study = study_from_dict(sound)
        except StudyError as error:  # about the whole, such as too many analyses
            self.mistakes.append(error)

    def _sound_head(self, head: Table, *, has_analyses: bool) -> Table:
        required = {"title": "title" in head, "analyses": has_analyses or not self.is_plan}
        for absent in (key for key, is_given in required.items() if not is_given):
            self._passes({key: each for key, each in self._least.items() if key != absent})
        return self._sound_keys(head, lambda table: table)

    def _sound_variable(self, name: str, declared: object) -> Table:
        def in_study(table: object) -> Table:
            return {"variables": {name: table}}

        if not isinstance(declared, dict):
            self._passes(self._least | in_study(declared))
            self.unknown_variables.add(name)
            return {}
        # An event is one of the levels, so it is judged last, and only if they are sound.
        sound = self._sound_keys({k: v for k, v in declared.items() if k != "event"}, in_study)
        lost = declared.keys() - {*sound, "event"}
        is_whole = all(may_mean([key], _KEYS_THAT_ONLY_DESCRIBE) for key in lost)
        if is_whole and "event" in declared:
            with_event = sound | {"event": declared["event"]}
            if is_whole := self._passes(self._least | in_study(with_event)):
                sound = with_event
        if not is_whole:
            self.unknown_variables.add(name)
        return sound

    def _sound_analyses(self, group: str, analyses: Table) -> Table:
        sound: Table = {}
        for name, given in analyses.items():
            has_sound_name = self._passes(self._least | {"analyses": {name: ANY_ANALYSIS}})
            # What an analysis says can be judged whatever it is called.
            key = name if has_sound_name else _with_allowed_characters(name, {*analyses, *sound})
            sound[key] = self._sound_analysis(key, given, _placed_at(group, key))
        return sound

    def _sound_analysis(self, name: str, given: object, in_study: Callable[[Any], Table]) -> Table:
        if not isinstance(given, dict):
            self._passes(self._least | in_study(given))
            self.lost_keys[name] = set(Analysis.__struct_fields__)
            return ANY_ANALYSIS
        if "method" not in given:
            self._passes({k: v for k, v in self._least.items() if k != "method"} | in_study({}))
        sound = self._sound_keys(given, lambda table: in_study(ANY_ANALYSIS | table))
        self.lost_keys[name] = {*given, "method"} - sound.keys()
        return ANY_ANALYSIS | sound

    def _sound_keys(self, table: Table, in_study: Callable[[Table], Table]) -> Table:
        """Adds the keys one by one, and leaves out each that the checks refuse."""
        sound: Table = {}
        for key, value in table.items():
            if self._passes(self._least | in_study(sound | {key: value})):
                sound[key] = value
        return sound

    def _passes(self, content: Table) -> bool:
        try:
            study_from_dict(content)
        except StudyError as error:
            self.mistakes.append(error)
            return False
        return True


def may_mean(written_keys: Collection[str], keys: Collection[str]) -> bool:
    """Whether any of the written keys is one of these, or a misspelling of one."""
    return any(get_close_matches(str(each).lower(), keys, cutoff=0.7) for each in written_keys)


def _placed_at(group: str, name: str) -> Callable[[Any], Table]:
    return lambda analysis: {
        "analyses": {f"not_{name}"[:64]: ANY_ANALYSIS},
        group: {name: analysis},
    }


def _with_allowed_characters(name: object, taken: set[str]) -> str:
    allowed = "".join(c if c.isascii() and c.isalnum() else "_" for c in str(name))[:50]
    numbered = (f"{allowed}_{number}" for number in range(2, len(taken) + 3))
    return next(each for each in (allowed or "_", *numbered) if each not in taken)
