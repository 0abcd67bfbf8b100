"""Joins a sealed run's schedule to the master's requests.

The schedule is one task. At each round it hands a reply to the request that is waiting, and sleeps
until the master brings the next.
"""

import asyncio
from collections.abc import Sequence

from sitefit_protocol.messages import Signed
from sitefit_protocol.refusals import Denied
from sitefit_runtime.calls import Forwarded
from sitefit_worker.rounds import counting
from sitefit_worker.rounds.run import Rounds, Run
from sitefit_worker.rounds.schedule import Schedule
from sitefit_worker.rounds.wire import Wire


class SealedRounds(Rounds):
    """Runs the schedule in the background, and answers each request with its next reply."""

    def __init__(self, run: Run, wire: Wire) -> None:
        self.run, self._wire, self.opening = run, wire, wire.opening
        self._task: asyncio.Task[None] | None = None
        self._has_stopped_itself = False

    async def answer(self, previous: Sequence[Signed]) -> Forwarded:
        """Gives the schedule the sites' last messages, and returns its reply or raises
        its error.
        """
        self._task = self._task or asyncio.create_task(self._conduct())
        if self._task.done():
            raise Denied("run-over")
        self._wire.deliver(previous)
        try:
            reply = await self._wire.replies.get()
        finally:
            if self._has_stopped_itself:
                self._task.cancel()
        if isinstance(reply, BaseException):
            raise reply
        return reply

    def add_up(self, number: int, replies: Sequence[Signed]) -> Forwarded:
        """As the adder, returns the sum of all sites' replies in the round `number`."""
        return self._wire.add_for_all(number, replies)

    def stop(self) -> None:
        """Cancels the schedule. A request that is waiting for it is told that the run is lost."""
        # A run whose own refusal has just suspended the study may still hand over that refusal.
        if self._task is asyncio.current_task():
            self._has_stopped_itself = True
        elif self._task and self._task.cancel():
            self._wire.replies.put_nowait(Denied("run-lost"))

    async def _conduct(self) -> None:
        try:
            if self.run.held.study.is_catalogue:
                await counting.conduct(self.run, self._wire)
            else:
                await Schedule(self.run, self._wire).conduct()
        except Exception as error:
            self._wire.replies.put_nowait(error)
