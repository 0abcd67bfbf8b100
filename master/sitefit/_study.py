"""The public face of a study."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import tomli_w

from sitefit import _files
from sitefit._plain import plain
from sitefit_methods.registry import method_for
from sitefit_protocol import limits
from sitefit_protocol.cards import MasterCard, SiteCard
from sitefit_protocol.encoding import decode_text
from sitefit_protocol.errors import SetupError, SitefitError, StudyError
from sitefit_protocol.study import StudySpec, parse_study, study_from_dict

_CARDS_MARK = "# ---- The parties' cards. `sitefit add-site` rewrites all below this line. ----"


class Study:
    """What to compute, and at which sites. A study holds no data, and never changes.

    The arguments are the keys of a study file. Sites are added with `sitefit add-site`.

    Args:
        title: What stewards will know the study by. Up to 300 characters.
        method: One of those that `sitefit methods` lists, such as "cox" or "glm".
        formula: The model as in R, such as "Surv(time, status) ~ age + sex".
        where: A condition that rows must meet, such as "age >= 18". By default all rows count.
        variables: For each name, any of `levels`, `range`, `unit` and `label`. A variable with
            levels is a factor, and its first level is the reference.
        options: The method's own options, such as {"family": "binomial"}.
        description: The research question, for stewards to read.

    Raises:
        StudyError: If the method, formula, variables or options are wrong.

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
        method: str,
        formula: str = "",
        where: str = "",
        variables: Mapping[str, Mapping[str, Any]] | None = None,
        options: Mapping[str, Any] | None = None,
        description: str = "",
    ) -> None:
        definition = {
            "title": title,
            "description": description,
            "method": method,
            "formula": formula,
            "where": where,
            "variables": {} if variables is None else variables,
            "options": {} if options is None else options,
        }
        self._adopt(study_from_dict(plain(definition)))

    @classmethod
    def load(cls, path: _files.StrPath) -> Self:
        """Read a study file, with the cards of its master and sites if it has them.

        Raises:
            SetupError: If the file cannot be read.
            StudyError: If it is not a valid study.
        """
        return cls._of(parse_study(_files.read(path, limits.STUDY_BYTES)))

    def save(self, path: _files.StrPath) -> None:
        """Write a study file. If the file there differs only in its cards, its comments are kept.

        Raises:
            SetupError: If the file cannot be written.
        """
        _files.write(path, self._text_over(Path(path)).encode())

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
        """The method's name, such as "cox"."""
        return self._spec.method

    @property
    def formula(self) -> str:
        """The model as it was written, or "" if the method takes none."""
        return self._spec.formula

    @property
    def sites(self) -> tuple[str, ...]:
        """The names of the sites that have been added, sorted."""
        return tuple(site.name for site in self._spec.sites)

    def __repr__(self) -> str:
        return f"<Study {self.title!r}: {self.method}, {len(self.sites)} sites, id {self.id[:12]}>"

    @classmethod
    def _of(cls, spec: StudySpec) -> Self:
        study = cls.__new__(cls)
        study._adopt(spec)
        return study

    def _adopt(self, spec: StudySpec) -> None:
        self._spec = spec
        self._method = method_for(spec)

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

    def _text_over(self, path: Path) -> str:
        cards = {k: v for k, v in self._spec.to_dict().items() if k in ("master", "sites")}
        card_text = f"\n{_CARDS_MARK}\n\n{tomli_w.dumps(cards)}" if cards else ""
        with suppress(SitefitError, UnicodeError):
            old = decode_text(_files.read(path, limits.STUDY_BYTES)) if path.is_file() else ""
            text = old.partition(_CARDS_MARK)[0].rstrip() + "\n" + card_text
            kept = parse_study(text.encode())
            if kept == self._spec and list(kept.variables) == list(self._spec.variables):
                return text
        return self._spec.replace(master=None, sites=()).to_toml() + card_text


def require_study(study: object) -> None:
    if not isinstance(study, Study):
        raise SetupError(
            f"The study is a {type(study).__name__}, not a Study.",
            'Pass sitefit.Study.load("study.toml").',
        )
