"""The compute process: the only code that evaluates a study's expressions or a query."""

import encodings.unicode_escape  # noqa: F401
import os
import socket
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import assert_never

import numpy as np
import numpy.ma  # NumPy loads these on first use, which the sandbox would forbid.
import scipy.linalg
from threadpoolctl import threadpool_limits

from sitefit_methods import registry, rounds
from sitefit_methods.interface import SiteHalf, Table
from sitefit_policies.screening import Screening
from sitefit_protocol import arrays
from sitefit_protocol.encoding import unpack
from sitefit_worker import forkserver, sandbox
from sitefit_worker.compute import calls
from sitefit_worker.compute.analyses import Analyses
from sitefit_worker.pipe import ChildEnd, raw, returned

registry.methods()

_Around = Callable[[], AbstractContextManager[None]]


def main(channel: socket.socket, _: str) -> int:
    """Runs in the compute process: confines it, and answers calls until the worker goes away."""
    pipe = ChildEnd(channel)
    _confine(channel, unpack(pipe.receive().tobytes(), calls.Confinement))
    return _answer(pipe, nullcontext)


def unconfined(channel: socket.socket, around_each_call: _Around) -> int:
    """Like `main` with no confinement, for a dry run that has threads in place of processes."""
    pipe = ChildEnd(channel)
    if unpack(pipe.receive().tobytes(), calls.Confinement).sandboxed:
        return 1
    return _answer(pipe, around_each_call)


def _answer(pipe: ChildEnd, around_each_call: _Around) -> int:
    computation = _Computation(pipe)
    while True:
        work = partial(computation.do, pipe.receive().tobytes())
        with around_each_call():
            answer = returned(work)
        pipe.send(answer)


def _confine(channel: socket.socket, confinement: calls.Confinement) -> None:
    forkserver.silence()
    warnings.simplefilter("ignore")
    os.environ.clear()
    if confinement.threads > 1:
        threadpool_limits(confinement.threads)
    # BLAS makes its threads and buffers on first use.
    square = np.ones((128 * confinement.threads,) * 2)
    scipy.linalg.blas.dgemm(1.0, square @ square, square)
    sandbox.cap_memory(confinement.memory_bytes)
    sandbox.lock(channel.fileno())


class _Computation:
    _analyses: Analyses

    def __init__(self, pipe: ChildEnd) -> None:
        self._pipe = pipe
        self._fits: dict[str, tuple[rounds.Solver, SiteHalf]] = {}  # by run
        self._screenings: dict[str, Screening] = {}

    def do(self, frame: bytes) -> object:
        call: calls.ComputeCall = unpack(frame, calls.ComputeCall)  # type: ignore[arg-type]
        with np.errstate(all="ignore"):
            return self._do(call)

    def _do(self, call: calls.ComputeCall) -> object:
        match call:
            case calls.IsConfined():
                return _cannot_open_files()
            case calls.Describe():
                self._analyses = Analyses(call.study)
                return self._analyses.description
            case calls.AddFollowUp():
                return self._analyses.add_follow_up(call)
            case calls.SetEarlierBoundaries():
                self._analyses.set_earlier_boundaries(call.analysis, call.boundaries)
                return None
            case calls.Load():
                columns = {name: self._pipe.receive().view(np.float64) for name in call.columns}
                ids = self._pipe.receive().view(np.uint64) if call.has_ids else None
                self._analyses.load(Table(call.rows, columns, call.place.position), ids, call.place)
                return None
            case calls.CountPatients():
                return self._analyses.count_patients(call.request)
            case calls.Prepare():
                return self._analyses.prepare(call.analysis, call.thresholds, call.sketching)
            case calls.WorkOutCost():
                return self._analyses.cost(call.analysis, call.seconds)
            case calls.Trial():
                return self._analyses.trial(call.analysis)
            case calls.UseFit():
                self._analyses.use_fit(call.run, call.analysis, call.values)
                return None
            case calls.ScreenAlone():
                return self._analyses.screened_alone(call.run, call.analysis, call.thresholds)
            case calls.BeginScreening():
                self._screenings[call.run] = self._analyses.screening(
                    call.run, call.analysis, call.thresholds, with_rows=call.with_rows
                )
                return self._screenings[call.run].advance()
            case calls.AdvanceScreening():
                return self._screenings[call.run].advance(np.frombuffer(call.totals))
            case calls.Begin():
                self._fits[call.run] = self._analyses.fit(call.run, call.analysis, call.hiding)
                return self._evaluate(call.run)
            case calls.Withhold():
                self._fits[call.run][0].withheld = call.withheld
                return None
            case calls.Advance():
                totals = None if call.totals is None else np.frombuffer(call.totals)
                self._fits[call.run][0].advance(totals)
                return self._evaluate(call.run)
            case calls.EndEarly():
                solver, half = self._fits[call.run]
                return _ending_of(solver, half) if solver.end_early() else calls.Advanced()
            case calls.Forget():
                self._fits.pop(call.run, None)
                self._screenings.pop(call.run, None)
                self._analyses.forget(call.run)
                return None
            case _:
                assert_never(call)

    def _evaluate(self, run: str) -> calls.Advanced:
        solver, half = self._fits[run]
        if solver.outcome is not None:
            return _ending_of(solver, half)
        query = solver.query
        values, facts = rounds.share(half, self._analyses.place, query)
        evaluated = calls.Evaluated(
            query=arrays.to_wire(query.step, query.arrays, solver.size),
            values=bytes(raw(values.astype(np.float64))),
            facts=facts,
            is_charged=query.is_charged,
        )
        return calls.Advanced(evaluated=evaluated)


def _ending_of(solver: rounds.Solver, half: SiteHalf) -> calls.Advanced:
    return calls.Advanced(
        outcome=solver.outcome,
        exact_coefficients=solver.exact_coefficients,
        own_result=solver.for_steward(half),
    )


def _cannot_open_files() -> bool:
    try:
        os.close(os.open(os.devnull, os.O_RDONLY))
    except OSError as error:
        return isinstance(error, PermissionError)
    return False
