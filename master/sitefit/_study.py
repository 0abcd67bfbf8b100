"""The public face of a study."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import tomli_w
from msgspec.structs import replace

from sitefit import _files
from sitefit._mistakes import reporting_every_mistake
from sitefit._plain import plain
from sitefit_methods.formula.syntax import Brackets, Chain, Node, parse_expression, spell
from sitefit_methods.method import Method
from sitefit_methods.plans import methods_of
from sitefit_protocol import limits
from sitefit_protocol.cards import MasterCard, SiteCard
from sitefit_protocol.encoding import decode_text
from sitefit_protocol.errors import SetupError, SitefitError, StudyError
from sitefit_protocol.study import (
    SINGLE,
    StudySpec,
    parse_study,
    study_file_content,
    study_from_dict,
)

CARDS_MARK = "# ---- The parties' cards. `sitefit add-site` rewrites all below this line. ----"


class Study:
    """What to compute, and at which sites. A study holds no data.

    With `analyses` it is a plan: a whole paper under one approval. With `method` it is a single
    analysis. The arguments are the keys of a study file. Sites are added with `sitefit add-site`.
    With `version=3`, `variables` and neither of those two, it is a catalogue, for `count`.

    Args:
        title: What stewards will know the study by. Up to 300 characters.
        method: One of those that `sitefit methods` lists, such as "cox" or "glm".
        formula: The model as in R, such as "Surv(time, status) ~ age + sex".
        where: A condition that rows must meet, such as "age >= 18". By default all rows count.
            In a plan it is the cohort, which an analysis's own `where` narrows.
        variables: For each name, any of `levels`, `range`, `unit` and `label`. A variable with
            levels is a factor, and its first level is the reference. In a plan it may also have
            a `meaning`, and an `event`, which is the one of its two levels that counts as 1.
        options: The method's own options, such as {"family": "binomial"}.
        description: The research question, for stewards to read.
        analyses: For each name, the `method` and any of `formula`, `where` and `options`.
        disclosure: For a plan, "site" to judge each site's rows alone, or "pooled" to judge them
            together, so that small sites can take part.
        patient: For a plan, the variable that tells patients apart, if one may have several rows.
        amends: The id of the approved plan that this one revises.
        contact: For a plan, how a steward can reach you.
        version: For a plan, 3 to have its results rounded to what a paper prints, so that far
            fewer analyses are refused. Without it, a plan has version 2 and every digit.
        digits: With version 3, "all" for every digit and the covariance matrices. Stewards are
            warned of that, and some sites refuse it.
        reruns: For a rounded plan, how many interim runs on refreshed rows it asks for, such as 12
            for a year of monthly ones. They need no further act by a steward.

    Raises:
        StudyError: If the method, formula, variables or options are wrong. It lists every mistake.

    Example:
        >>> study = Study(
        ...     title="Survival after surgery",
        ...     method="cox",
        ...     formula="Surv(time, status) ~ age + sex",
        ...     variables={"sex": {"levels": ["F", "M"]}},
        ... )
    """

    def __init__(
        self,
        *,
        title: str,
        method: str | None = None,
        formula: str = "",
        where: str = "",
        variables: Mapping[str, Mapping[str, Any]] | None = None,
        options: Mapping[str, Any] | None = None,
        description: str = "",
        analyses: Mapping[str, Mapping[str, Any]] | None = None,
        disclosure: str | None = None,
        patient: str | None = None,
        amends: str | None = None,
        contact: str | None = None,
        version: int | None = None,
        digits: str | None = None,
        reruns: int | None = None,
    ) -> None:
        is_catalogue = version == 3 and bool(variables) and method is None
        if (method is None) == (analyses is None) and not is_catalogue:
            raise StudyError("A study has a method, or analyses.", "Give one of the two.")
        definition = {
            "title": title,
            "description": description,
            "method": method,
            "formula": formula or None,
            "where": where,
            "variables": variables,
            "options": options,
            "analyses": analyses,
            "disclosure": disclosure,
            "patient": patient,
            "amends": amends,
            "contact": contact,
            "version": version,
            "digits": digits,
            "reruns": reruns,
        }
        given = {key: each for key, each in definition.items() if each is not None}
        self._define(plain(given))

    @classmethod
    def load(cls, path: _files.StrPath) -> Self:
        """Read a study file, with the cards of its master and sites if it has them.

        Raises:
            SetupError: If the file cannot be read.
            StudyError: If it is not a valid study. It lists every mistake.
        """
        return cls._parse(_files.read(path, limits.STUDY_BYTES))

    def save(self, path: _files.StrPath) -> None:
        """Write a study file. If the file there differs only in its cards, its comments are kept.

        Raises:
            SetupError: If the file cannot be written.
        """
        old = ""
        with suppress(SitefitError, UnicodeError):
            old = decode_text(_files.read(path, limits.STUDY_BYTES)) if Path(path).is_file() else ""
        self._write(path, over=old)

    def add(
        self,
        name: str,
        *,
        method: str,
        formula: str = "",
        where: str = "",
        options: Mapping[str, Any] | None = None,
    ) -> Self:
        """Add an analysis to this plan, or replace a follow-up of that name.

        Once the plan has sites, it is a follow-up: the plan's id stays, and it runs with no new
        review wherever the stewards allow follow-ups. It may then use the plan's variables, their
        logarithms, the plan's terms, two-way interactions, and subgroups by declared levels. In a
        rounded plan it may also use any method and options, and cut points such as `age >= 75`,
        but only the plan's outcomes. Sites with a stricter profile refuse those.

        Args:
            name: What the results will call it.
            method: As for a study.
            formula: As for a study.
            where: A condition that narrows the plan's cohort.
            options: As for a study.

        Returns:
            This plan.

        Raises:
            StudyError: If this is not a plan, or the analysis is wrong or is no follow-up.
        """
        if not self._spec.is_plan:
            raise StudyError("Only a plan can be added to.", "Make one with `analyses`.")
        if name in self._spec.analyses:
            raise StudyError(f"The plan already has an analysis {name}.", "Choose another name.")
        key, content = "follow_ups" if self.sites else "analyses", self._spec.to_dict()
        added = {"method": method, "formula": formula, "where": where, "options": options or {}}
        self._define(content | {key: content.get(key, {}) | plain({name: added})})
        return self

    def promote(self, *names: str, amends: str | None = None) -> Self:
        """Amend this plan so that these follow-ups become analyses of it. Then save and propose it.

        Once the stewards have approved the amendment, they are rounded as finely as any planned
        analysis. Stewards and reports are told that they were follow-ups. Version 2 cannot say so,
        and such a plan becomes one of version 3 that still has every digit.

        Args:
            names: Of follow-ups that were added with `add`, or under [follow_ups] in the file.
            amends: The id of the approved plan. Give it if this plan has changed since, as by an
                earlier promotion that you have not proposed.

        Returns:
            This plan, which has a new id.

        Raises:
            StudyError: If no name is given, or the plan has no such follow-up.
        """
        spec = self._spec
        unknown = [name for name in names if name not in list(spec.follow_ups)]
        if unknown or not names:
            raise StudyError(
                f"The plan has no follow-up {unknown[0]!r}." if names else "No follow-up is named.",
                f"Its follow-ups are: {', '.join(spec.follow_ups) or 'none'}.",
            )
        promoted = {name: replace(spec.follow_ups[name], was_follow_up=True) for name in names}
        amended = spec.replace(
            version=3,
            digits="rounded" if spec.is_rounded else "all",
            amends=amends or spec.id,
            analyses=spec.analyses | promoted,
            follow_ups={n: each for n, each in spec.follow_ups.items() if n not in promoted},
        )
        self._adopt(amended)
        return self

    def start_plan(
        self,
        *,
        title: str,
        analyses: Mapping[str, Mapping[str, Any]],
        where: str = "",
        description: str = "",
    ) -> Self:
        """Make a plan with this catalogue's variables and sites. The catalogue stays as it is.

        Each steward must approve the plan, and finds it mapped as the catalogue is.

        Args:
            title: As for a study.
            analyses: As for a study.
            where: A condition that narrows the catalogue's cohort, such as a count's filter.
            description: As for a study.

        Raises:
            StudyError: If this is no catalogue, or the plan is wrong. It lists every mistake.
        """
        require_catalogue(self)
        own = plain({"title": title, "description": description, "analyses": analyses})
        plan = type(self).__new__(type(self))
        plan._define(self._spec.to_dict() | self._head_of_plan(where) | own)
        return plan

    def _head_of_plan(self, where: str) -> dict[str, str]:
        """The keys in which a plan that is started from this catalogue differs from it."""
        conditions = [text for text in (self._spec.where, where) if text.strip()]
        if len(conditions) > 1:  # each is spelt anew, which drops any comment at its end
            nodes = (parse_expression(text, "`where`") for text in conditions)
            conditions = [spell(Brackets(node) if _is_a_choice(node) else node) for node in nodes]
        return {"catalogue": self.id, "amends": "", "where": " & ".join(conditions)}

    @property
    def analyses(self) -> tuple[str, ...]:
        """The names of a plan's analyses, and then of its follow-ups. A single study has none."""
        return tuple(self._methods) if self._spec.is_plan else ()

    @property
    def id(self) -> str:
        """The hash that sites approve. After any change to it, they must approve again."""
        return self._spec.id

    @property
    def title(self) -> str:
        """What stewards know the study by."""
        return self._spec.title

    @property
    def method(self) -> str:
        """The method's name, such as "cox"; or "" for a plan."""
        return self._spec.method

    @property
    def formula(self) -> str:
        """The model as it was written, or "" for a plan or a method that takes none."""
        return self._spec.formula

    @property
    def sites(self) -> tuple[str, ...]:
        """The names of the sites that have been added, sorted."""
        return tuple(site.name for site in self._spec.sites)

    def __repr__(self) -> str:
        what = self.method or f"{len(self.analyses)} analyses"
        what = "a catalogue" if self._spec.is_catalogue else what
        return f"<Study {self.title!r}: {what}, {len(self.sites)} sites, id {self.id[:12]}>"

    @classmethod
    def _of(cls, spec: StudySpec) -> Self:
        study = cls.__new__(cls)
        study._adopt(spec)
        return study

    @classmethod
    def _parse(cls, study_file: bytes) -> Self:
        study = cls.__new__(cls)
        study._define(study_file_content(study_file))
        return study

    def _define(self, content: dict[str, Any]) -> None:
        with reporting_every_mistake(content):
            self._adopt(study_from_dict(content))

    def _adopt(self, spec: StudySpec) -> None:
        self._methods = methods_of(spec)
        self._spec = spec

    @property
    def _method(self) -> Method:
        """Of a single study."""
        return self._methods[SINGLE]

    def _with_site(self, master: MasterCard, card: SiteCard) -> Self:
        """A newer card for a site that is already there takes its place."""
        others = [site for site in self._spec.sites if site.id != card.id]
        if any(site.name.casefold() == card.name.casefold() for site in others):
            raise StudyError(
                f"The study already has a site {card.name}, with another key.",
                "Confirm the new fingerprint with that site, and remove the old card first.",
            )
        return self._of(self._spec.replace(master=master, sites=[*others, card]))

    def _without_site(self, name: str) -> Self:
        if name not in self.sites:
            raise StudyError(
                f"The study has no site {name!r}.", f"Its sites: {', '.join(self.sites) or 'none'}."
            )
        return self._of(self._spec.replace(sites=[s for s in self._spec.sites if s.name != name]))

    def _amending(self, earlier: str) -> Self:
        return self._of(self._spec.replace(amends=earlier))

    def _write(self, path: _files.StrPath, *, over: str) -> None:
        _files.write(path, self._text_over(over).encode())

    def _text_over(self, old: str) -> str:
        cards = {k: v for k, v in self._spec.to_dict().items() if k in ("master", "sites")}
        card_text = f"\n{CARDS_MARK}\n\n{tomli_w.dumps(cards)}" if cards else ""
        with suppress(SitefitError, UnicodeError):
            text = old.partition(CARDS_MARK)[0].rstrip() + "\n" + card_text
            if (amends := self._spec.amends) != parse_study(text.encode()).amends:
                text = f'amends = "{amends}"\n' + re.sub(r"(?m)^amends *=.*\n", "", text, count=1)
            kept = parse_study(text.encode())
            if kept == self._spec and list(kept.variables) == list(self._spec.variables):
                return text
        return self._spec.replace(master=None, sites=()).to_toml() + card_text


def names_among(known: Sequence[str], only: Collection[str] | None, owner_has: str) -> list[str]:
    """The analyses that `only` chooses, in the order of `known`. `owner_has` begins an error."""
    if only is None:
        return list(known)
    if not isinstance(only, Collection):
        raise SetupError("`only` is not a list of names.", 'Pass one, such as ["adjusted"].')
    names = [only] if isinstance(only, str) else list(only)
    unknown = [name for name in names if name not in known]
    if unknown or not names:
        cause = f"{owner_has} no analysis {unknown[0]!r}." if unknown else "No analysis is chosen."
        raise SetupError(cause, f"Its analyses are: {', '.join(known)}.")
    return [name for name in known if name in names]


def _is_a_choice(condition: Node) -> bool:
    """`|` binds more loosely than `&`."""
    return isinstance(condition, Chain) and condition.rest[0][0] == "|"


def require_catalogue(study: Study) -> None:
    require_study(study)
    if not study._spec.is_catalogue:
        raise StudyError(
            "This study is not a catalogue.",
            "A catalogue is a plan with version = 3 that has variables and no analyses.",
        )


def require_study(study: object) -> None:
    if not isinstance(study, Study):
        raise SetupError(
            f"The study is a {type(study).__name__}, not a Study.",
            'Pass sitefit.Study.load("study.toml").',
        )
