"""One stage of every chain, which `sampler` runs in short pieces on any executor."""

import os
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jfbayes.errors import ModelError
from jfbayes.forks import unforked
from jfbayes.inference import compiling
from jfbayes.inference.compiling import Objective
from jfbayes.inference.progress import Progress
from jfbayes.inference.sampling import hmc, nuts
from jfbayes.inference.sampling.chain import Chain, Metric, Run, advance, same_coordinates
from jfbayes.inference.sampling.checkpoint import Journal
from jfbayes.inference.sampling.jumps import Jumps
from jfbayes.inference.target import Target

# Pieces are short in our own threads, so that Ctrl-C is prompt, and longer where each carries the data to a worker.
_SECONDS_HERE, _SECONDS_AWAY = 0.3, 5.0

Piece = tuple[Chain, np.ndarray]  # A chain after some steps, and a row for each.
Advance = Callable[[Chain, int], Piece]


def require_executor(executor: object) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise ModelError(
            f"executor must be a concurrent.futures executor, not {type(executor).__name__}. "
            "For Dask, give client.get_executor()."
        )


class Runner(NamedTuple):
    objective: Objective
    executor: Executor | None
    progress: Progress
    jumps: Jumps | None = None

    def run(
        self, metric: Metric, accept: float | None, starts: list[Chain], steps: int, journal: Journal | None = None
    ) -> Run:
        """Take `steps` from each start, or as many of them as the journal does not hold already."""
        end = int(starts[0].done) + steps
        found = [journal.read(i, chain, end) if journal else (chain, []) for i, chain in enumerate(starts)]
        chains, rows = [chain for chain, _ in found], [blocks for _, blocks in found]
        if not same_coordinates(self.objective, metric, [chain for chain, blocks in found if blocks]):
            raise ModelError(
                "The checkpoint was made by a version of jfbayes that samples this model in other coordinates. "
                "Finish the run with that version, or give another folder."
            )
        self.progress.begin("Sampling" if accept is None else "Warming up", steps * len(chains))
        self.progress.advance(sum(len(block) for blocks in rows for block in blocks))
        with self._workers(metric, accept, len(chains)) as workers, closing(_pieces(*workers, chains, end)) as pieces:
            for i, chain, block in pieces:
                chains[i] = chain
                rows[i].append(block)
                if journal:
                    journal.add(i, chain, block)
                self.progress.advance(len(block))
        return Run.from_rows(np.stack([np.concatenate(blocks) for blocks in rows]), chains)

    @contextmanager
    def _workers(self, metric: Metric, accept: float | None, chains: int) -> Iterator[tuple[Executor, Advance, float]]:
        if self.executor is not None:
            away = partial(unforked, os.getpid(), _remote, self.objective.target, self.jumps, metric, accept)
            yield self.executor, away, _SECONDS_AWAY
            return
        with ThreadPoolExecutor(min(chains, compiling.cores())) as pool:  # Compiled code releases the GIL.
            yield pool, partial(_advance, self.objective, self.jumps, metric, accept), _SECONDS_HERE


def _remote(
    target: Target, jumps: Jumps | None, metric: Metric, accept: float | None, chain: Chain, steps: int
) -> Piece:
    return _advance(Objective(target), jumps, metric, accept, chain, steps)


def _advance(
    objective: Objective, jumps: Jumps | None, metric: Metric, accept: float | None, chain: Chain, steps: int
) -> Piece:
    transitions = hmc.transitions if metric.leapfrog_steps else nuts.transitions
    take: Callable[..., Any] = partial(transitions, accept, objective, metric)
    return advance(jumps.before_each(take, objective, metric) if jumps else take, accept is not None, chain, steps)


def _timed(advance: Advance, chain: Chain, steps: int) -> tuple[Chain, np.ndarray, float]:
    began = time.perf_counter()
    return *advance(chain, steps), time.perf_counter() - began


def _pieces(
    executor: Executor, advance: Advance, seconds: float, starts: list[Chain], end: int
) -> Generator[tuple[int, Chain, np.ndarray], None, None]:
    """Each finished piece: the chain's number, its new state and its rows. A piece takes about `seconds`."""
    running: dict[Future, int] = {}

    def submit(number: int, chain: Chain, steps: int) -> None:
        if chain.done < end:  # The partial keeps Dask from taking the tuples apart.
            running[executor.submit(partial(_timed, advance, chain, min(steps, end - int(chain.done))))] = number

    try:
        for number, chain in enumerate(starts):
            submit(number, chain, 2)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                number, (chain, rows, taken) = running.pop(future), future.result()
                submit(number, chain, max(1, int(seconds * len(rows) / taken)))
                yield number, chain, rows
    finally:
        for future in running:
            future.cancel()
