"""What every run holds. It is in memory only, so a restart can never reuse a mask or a key."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from sitefit_protocol.encoding import pack
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.facts import Description
from sitefit_protocol.messages import Signed
from sitefit_protocol.refusals import Denied
from sitefit_runtime.calls import Forwarded
from sitefit_worker.compute.calls import Evaluated
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.rounds.batches import Batches
from sitefit_worker.state.studies import Account, Approval, HeldStudy
from sitefit_worker.worker import Worker


@dataclass(kw_only=True)
class Run:
    worker: Worker
    id: str
    held: HeldStudy
    approval: Approval  # as it was at the opening
    process: ComputeProcess
    analysis: Description
    account: Account | None  # None for a follow-up that these rows cannot be used for
    batches: Batches  # of all the site's runs
    still_open: Callable[[], None]  # raises Denied if a steward has acted meanwhile
    suspend: Callable[[], None]
    solver: str = field(default_factory=lambda: secrets.token_hex(8))  # in the compute process

    def digest(self, evaluated: Evaluated) -> str:
        return self.worker.vault.digest(pack(evaluated.query), evaluated.values)

    def charge(self, digest: str, numbers: int) -> bool:
        assert self.account is not None
        return self.worker.ledger.charge(self.account.extract, digest, numbers)

    def count_refusal(self, digest: str) -> None:
        refusals = self.worker.ledger.note_refusal(self.held.study.id, digest)
        if self.worker.profile.suspension.is_due(refusals):
            self.suspend()

    def bad_transcript(self, error: ProtocolError) -> Denied:
        self.count_refusal(secrets.token_hex(16))
        return Denied("bad-transcript", error.code)


class Rounds(ABC):
    run: Run
    opening: bytes

    @abstractmethod
    async def answer(self, previous: Sequence[Signed]) -> Forwarded:
        """The next round. Any error ends the run."""

    def stop(self) -> None:  # noqa: B027 (only a sealed run has work in the background)
        pass
