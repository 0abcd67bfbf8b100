"""What every run holds. It is in memory only, so a restart can never reuse a mask or a key."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from sitefit_policies.boundaries import UsedBoundaries
from sitefit_policies.scope import Scope
from sitefit_protocol.encoding import pack
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.facts import Description
from sitefit_protocol.messages import Signed
from sitefit_protocol.refusals import Denied
from sitefit_protocol.sealed.messages import Objection
from sitefit_protocol.study import Task
from sitefit_runtime.calls import Forwarded
from sitefit_worker.compute.calls import Evaluated
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.state.ledger import Charge
from sitefit_worker.state.studies import Account, Approval, HeldStudy
from sitefit_worker.worker import Worker


@dataclass(frozen=True, kw_only=True, eq=False)
class AnalysisInRun:
    """One analysis as a run works on it."""

    task: Task
    description: Description
    account: Account | None  # None for a follow-up that these rows cannot be used for
    objections: Sequence[Objection] = ()  # that this site found when it took a follow-up up
    earlier_boundaries: UsedBoundaries | None = None  # that a follow-up is screened beside
    # Under this id, the compute process keeps the analysis's screening and solver for this run.
    id: str = field(default_factory=lambda: secrets.token_hex(8))

    @property
    def name(self) -> str:
        """The analysis's name in its plan."""
        return self.task.name

    @property
    def uses_fit_of(self) -> str:
        """The name of the analysis whose weights or scores it needs, or ""."""
        return self.task.earlier.name if self.task.earlier else ""

    @cached_property
    def scope(self) -> Scope:
        """What kind of study and analysis this is, which decides the rules that apply to it."""
        return Scope.of_task(self.task)

    def charge(self, digest: str, numbers: int) -> Charge:
        """Returns the charge on this analysis's budget for an answer of so many numbers."""
        assert self.account is not None
        return Charge(self.account.extract, digest, numbers)


@dataclass(kw_only=True)
class Run:
    """One open run at this site: its study, its approval, its analyses and its compute process."""

    worker: Worker
    id: str
    held: HeldStudy
    approval: Approval  # as it was at the opening, which fixes the snapshot for the whole run
    process: ComputeProcess
    # In the order in which they are judged. They include any whose fit a requested one needs.
    analyses: dict[str, AnalysisInRun]
    screen_only: bool
    is_final: bool
    still_open: Callable[[], None]  # raises Denied if a steward has acted meanwhile
    suspend: Callable[[], None]
    # Of each rounded fit that has ended, by its analysis. Weights and scores use every digit.
    exact_coefficients: dict[str, list[float | None]] = field(default_factory=dict)

    def digest(self, evaluated: Evaluated) -> str:
        """Returns a keyed hash of a query and its answer, by which the ledger knows a repeat."""
        return self.worker.vault.digest(pack(evaluated.query), evaluated.values)

    def count_refusal(self, digest: str) -> None:
        """Counts a refusal unless it repeats one, and suspends the study if that is due."""
        self.worker.ledger.note_refusal(self.held.study.id, digest)
        self.suspend_if_due()

    def suspend_if_due(self) -> bool:
        """Suspends the study if it has had too many refusals, and returns whether it has."""
        refusals = self.worker.ledger.refusals(self.held.study.id)
        if is_due := self.worker.profile.suspension.is_due(refusals):
            self.suspend()
        return is_due

    def bad_transcript(self, error: ProtocolError) -> Denied:
        """Counts messages that do not fit together as a refusal, and returns what to raise."""
        self.count_refusal(secrets.token_hex(16))
        return Denied("bad-transcript", error.code)


class Rounds(ABC):
    """How a run answers its master: in sealed rounds, or in open ones."""

    run: Run
    opening: bytes

    @abstractmethod
    async def answer(self, previous: Sequence[Signed]) -> Forwarded:
        """Takes the sites' messages of the last round, and returns this site's next reply.

        Any error that it raises ends the run.
        """

    def stop(self) -> None:  # noqa: B027 (only a sealed run has work in the background)
        """Ends any work that goes on in the background."""
