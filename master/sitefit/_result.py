"""A finished fit."""

import copy
import time
from collections.abc import Sequence
from typing import Any, Self

import msgspec

import sitefit
from sitefit import _files
from sitefit._study import Study
from sitefit_protocol.encoding import Versioned, from_json, printable, to_json
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.receipts import KeptReceipt
from sitefit_protocol.text import outcome_text


class _Saved(Versioned, frozen=True, kw_only=True, tag_field="kind", tag="result"):
    study_id: str
    run: str
    finished_at: float
    rounds: int
    sitefit_version: str
    method_revision: int
    study: dict[str, Any]
    outcome: Outcome
    receipts: list[KeptReceipt]


class Result:
    """What `run` returns. It never changes."""

    _saved: _Saved

    @classmethod
    def _of(
        cls, study: Study, outcome: Outcome, run: str, rounds: int, receipts: Sequence[KeptReceipt]
    ) -> Self:
        result = cls()
        result._saved = _Saved(
            study_id=study.id,
            run=run,
            finished_at=time.time(),
            rounds=rounds,
            sitefit_version=sitefit.__version__,
            method_revision=study._method.revision,
            study=study._spec.to_dict(),
            outcome=outcome,
            receipts=list(receipts),
        )
        return result

    @classmethod
    def load(cls, path: _files.StrPath) -> Self:
        result = cls()
        result._saved = from_json(_files.read(path), _Saved, "saved result")
        return result

    def save(self, path: _files.StrPath) -> None:
        """Write JSON that holds the study, versions, iteration history and receipts too."""
        _files.write(path, to_json(self._saved))

    @property
    def study_id(self) -> str:
        return self._saved.study_id

    @property
    def rounds(self) -> int:
        return self._saved.rounds

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self._saved.outcome.warnings)

    @property
    def receipts(self) -> list[dict[str, Any]]:
        return [msgspec.structs.asdict(receipt) for receipt in self._saved.receipts]

    def to_dict(self) -> dict[str, Any]:
        """The exact numbers, as `--json` prints them."""
        return copy.deepcopy(self._saved.outcome.values) | {
            "rounds": self.rounds,
            "study_id": self.study_id,
            "warnings": list(self.warnings),
        }

    def summary(self) -> str:
        study = self._saved.study
        heading = "\n".join(map(printable, [study["title"], study.get("formula", "")])).strip()
        return f"{heading}\n{outcome_text(self._saved.outcome)}"
