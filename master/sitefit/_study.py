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
    """A computation's definition and its parties' cards. It holds no data, and never changes.

    Making one checks it, and raises StudyError if the method, formula or options are wrong.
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
        return cls._of(parse_study(_files.read(path, limits.STUDY_BYTES)))

    def save(self, path: _files.StrPath) -> None:
        """Write a study file. If only its cards have changed, its comments are kept."""
        _files.write(path, self._text_over(Path(path)).encode())

    @property
    def id(self) -> str:
        """Changes with anything that a site would have to approve again."""
        return self._spec.id

    @property
    def title(self) -> str:
        return self._spec.title

    @property
    def method(self) -> str:
        return self._spec.method

    @property
    def formula(self) -> str:
        return self._spec.formula

    @property
    def sites(self) -> tuple[str, ...]:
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
