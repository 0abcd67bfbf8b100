"""The compute process: the only code that evaluates a study's expressions or a query."""

import encodings.unicode_escape  # noqa: F401
import os
import socket
import time
import warnings
from functools import partial
from typing import assert_never

import numpy as np
import numpy.ma  # NumPy loads these on first use, which the sandbox would forbid.
import numpy.random
import scipy.linalg
from threadpoolctl import threadpool_limits

from sitefit_methods import costs, registry, rounds
from sitefit_methods.interface import Method, Place, SiteHalf, Table
from sitefit_protocol import arrays
from sitefit_protocol.encoding import unpack
from sitefit_protocol.errors import FitError
from sitefit_worker import forkserver, sandbox
from sitefit_worker.compute import calls
from sitefit_worker.differencing.terms import sketch_terms
from sitefit_worker.pipe import ChildEnd, raw, returned

registry.methods()


def main(channel: socket.socket, _: str) -> int:
    pipe = ChildEnd(channel)
    _confine(channel, unpack(pipe.receive().tobytes(), calls.Confinement))
    computation = _Computation(pipe)
    while True:
        pipe.send(returned(partial(computation.do, pipe.receive().tobytes())))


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
    if confinement.sandboxed:
        sandbox.lock(channel.fileno())


class _Computation:
    _method: Method
    _half: SiteHalf
    _place: Place

    def __init__(self, pipe: ChildEnd) -> None:
        self._pipe = pipe
        self._solvers: dict[str, rounds.Solver] = {}

    def do(self, frame: bytes) -> object:
        call: calls.ComputeCall = unpack(frame, calls.ComputeCall)  # type: ignore[arg-type]
        match call:
            case calls.IsConfined():
                return _cannot_open_files()
            case calls.Describe():
                self._method = registry.method_for(call.study)
                return registry.describe(self._method)
            case calls.Load():
                return self._load(call)
            case calls.WorkOutCost():
                end = time.monotonic() + call.seconds
                half, place = self._half, self._place
                return costs.cost_of_fit(self._method, half, place, lambda: time.monotonic() < end)
            case calls.Trial():
                return rounds.fit_in_memory(self._method, [(self._half, self._place)])
            case calls.Begin():
                self._solvers[call.run] = rounds.Solver(self._method)
                return self._evaluate(self._solvers[call.run])
            case calls.Advance():
                solver = self._solvers[call.run]
                solver.advance(None if call.totals is None else np.frombuffer(call.totals))
                return self._evaluate(solver)
            case calls.Forget():
                self._solvers.pop(call.run, None)
                return None
            case _:
                assert_never(call)

    def _load(self, call: calls.Load) -> calls.Loaded:
        columns = {name: self._pipe.receive().view(np.float64) for name in call.columns}
        self._place = Place(call.position, call.smallest_cell, call.fewest_events)
        table, terms = Table(call.rows, columns), None
        with np.errstate(all="ignore"):
            if asked := call.sketching:
                ids = self._pipe.receive().view(np.uint64) if asked.has_ids else None
                terms = sketch_terms(self._method.summed(table), ids, asked.origins, asked.salt)
            self._half = self._method.site(table, self._place)
        used = np.packbits(self._half.used).tobytes()
        return calls.Loaded(facts=self._half.facts, used=used, terms=terms)

    def _evaluate(self, solver: rounds.Solver) -> calls.Evaluated:
        if solver.outcome is not None:
            raise FitError("The fit is finished.")
        query = solver.query
        values, facts = rounds.share(self._half, self._place, query)
        return calls.Evaluated(
            query=arrays.to_wire(query.step, query.arrays, solver.size),
            values=bytes(raw(values.astype(np.float64))),
            facts=facts,
        )


def _cannot_open_files() -> bool:
    try:
        os.close(os.open(os.devnull, os.O_RDONLY))
    except OSError as error:
        return isinstance(error, PermissionError)
    return False
