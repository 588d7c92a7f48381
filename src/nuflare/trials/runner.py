"""Spread tasks over threads or a cluster. Results come back in order, so they never depend on where they ran."""

import logging
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np

from nuflare.arrays import Records
from nuflare.errors import MAX_TRIALS, check_limit, require
from nuflare.files import PathLike
from nuflare.options import RunOptions
from nuflare.progress import Forecast, progress_bar
from nuflare.settings import Settings
from nuflare.trials.checkpoint import Checkpoint

if TYPE_CHECKING:
    import distributed

_Shared = TypeVar("_Shared")
_Task = TypeVar("_Task")

_CHUNKS, _MOST_BLOCKS = 100, 64  # a run has at least that many chunks, of at most so many blocks
_QUEUED_PER_THREAD = 4
BLOCK = 64  # trials, from which a task costs far more than handing it out
_QUEUED_ON_CLUSTER = 20_000
_log = logging.getLogger("nuflare")


@dataclass(frozen=True)
class Execution:
    jobs: int | None = None
    client: "distributed.Client | str | None" = None
    checkpoint: PathLike | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        require(self.jobs is None or self.jobs >= 1, f"jobs must be 1 or more, not {self.jobs}")

    @classmethod
    def of(cls, options: RunOptions) -> "Execution":
        return cls(options["jobs"], options["client"], options["checkpoint"], options["progress"])

    @property
    def threads(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return self.jobs or cores


def check_trials(count: int, seed: int, least: int = 0) -> None:
    require(count == int(count) and count >= least, f"the number of trials must be whole and at least {least}")
    check_limit("trials", count, MAX_TRIALS)
    require(seed == int(seed) and 0 <= seed < 2**63, f"the seed must be a whole number from 0 to 2^63 - 1, not {seed}")


def chunks(numbers: range, block: int = BLOCK, size: int | None = None) -> list[range]:
    """Split trial numbers into pieces of that size, or else short enough to lose and long enough to save."""
    size = size or block * min(max(len(numbers) // (_CHUNKS * block), 1), _MOST_BLOCKS)
    return [numbers[start : start + size] for start in range(0, len(numbers), size)]


class Stage(NamedTuple):
    name: str  # in checkpoints
    dtype: np.dtype[np.void]  # of what its tasks return
    label: str = ""  # in progress bars, if not the name
    revised: bool = False  # whether earlier releases ran it in a way that has been corrected since

    @property
    def saved_as(self) -> str:
        """Return a name that keeps the corrected chunks apart from the earlier ones."""
        return f"{self.name}-revised" if self.revised else self.name


class Runner(ExitStack, Generic[_Shared]):
    """A pool that calls `function(shared, task)`. `identity` gives all that a checkpoint's results depend on."""

    def __init__(self, shared: _Shared, execution: Execution, identity: Callable[[], Settings] = dict) -> None:
        super().__init__()
        self.shared = shared
        self.progress = execution.progress
        self.forecast = Forecast()
        self.checkpoint = Checkpoint(execution.checkpoint, identity()) if execution.checkpoint else None
        # Whether the checkpoint cuts the work on a sky into the small chunks of release 0.1.
        self.has_first_layout = bool(self.checkpoint and self.checkpoint.has_first_layout)
        self.submit: Callable[..., Future[Records]]
        if execution.client is not None:
            from nuflare.trials.cluster import dask_submitter

            self.submit = self.enter_context(dask_submitter(execution.client, shared))
            self.queued = _QUEUED_ON_CLUSTER
        else:
            pool = ThreadPoolExecutor(execution.threads)
            self.callback(pool.shutdown, wait=False, cancel_futures=True)
            self.submit = lambda function, task: pool.submit(function, shared, task)
            self.queued = _QUEUED_PER_THREAD * execution.threads

    def expect(self, work: float) -> None:
        """Announce the work of all stages together, so that a long run can say its time during the first."""
        self.forecast.work = work

    def _saved(self, stage: Stage, index: int) -> Records | None:
        return self.checkpoint.load(stage.saved_as, index, stage.dtype) if self.checkpoint else None

    def map(
        self,
        stage: Stage,
        function: Callable[[_Shared, _Task], Records],
        tasks: Sequence[_Task],
        sizes: Sequence[float],
    ) -> Iterator[Records]:
        """Yield each task's result, in order. `sizes` gives the work of each, in plain trials."""
        if stage.revised and self.checkpoint and self.checkpoint.load(stage.name, 0, stage.dtype) is not None:
            _log.warning(
                "The checkpoint's %s are from a release that could get them wrong. They are run anew.", stage.name
            )
        done = {index for index in range(len(tasks)) if self._saved(stage, index) is not None}
        if done:
            _log.info("Resuming %s: %d of %d chunks were saved.", stage.name, len(done), len(tasks))
        waiting = deque(index for index in range(len(tasks)) if index not in done)
        running: deque[Future[Records]] = deque()
        with progress_bar(
            self.progress, stage.label or stage.name, sum(sizes), sum(sizes[index] for index in done), self.forecast
        ) as advance:
            for index, task in enumerate(tasks):
                while waiting and len(running) < self.queued:
                    running.append(self.submit(function, tasks[waiting.popleft()]))
                if index in done:
                    saved = self._saved(stage, index)
                    yield self.submit(function, task).result() if saved is None else saved
                    continue
                result = running.popleft().result()
                if self.checkpoint:
                    self.checkpoint.save(stage.saved_as, index, result)
                advance(sizes[index])
                yield result
