"""Progress bars on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

Progress = bool
_LOG_SECONDS = 30
_FIRST_ESTIMATE, _LONG = 4.0, 60.0  # seconds: the wait for a first estimate, and the shortest run that is announced
_REVISED = 1.6  # the factor by which an estimate has to change to be announced again


class _Step(NamedTuple):
    time: float
    done: float


class Forecast:
    """An estimate of a whole run's duration from its pace so far. All stages count their work in one unit."""

    def __init__(self) -> None:
        self.work = 0.0  # of all stages, as far as they are known
        self.done = 0.0
        self.first: _Step | None = None
        self.first_of_stage: _Step | None = None
        self.announced = 0.0  # seconds

    def begin_stage(self, work: float, saved: float) -> None:
        """Start a stage with this much `work`, of which a checkpoint already holds `saved`."""
        self.work = max(self.work, self.done + work) - saved
        self.first_of_stage = None

    def _seconds(self, now: _Step) -> float | None:
        """Estimate the run's total seconds. The stage's own pace counts once known: its work may be misjudged."""
        assert self.first and self.first_of_stage
        for since in (self.first_of_stage, self.first):
            if now.time - since.time > _FIRST_ESTIMATE and now.done > since.done:
                pace = (now.time - since.time) / (now.done - since.done)
                return now.time - self.first.time + pace * (self.work - now.done + self.first.done)
        return None

    def advance(self, work: float) -> str:
        """Count finished work. Return the run's total time in words if it is long and is news, or else ""."""
        self.done += work
        now = _Step(time.monotonic(), self.done)
        # The pace is taken after a first step, which may include compiling.
        self.first = self.first or now
        self.first_of_stage = self.first_of_stage or now
        seconds = self._seconds(now)
        if seconds is None or seconds <= _LONG or 1 / _REVISED < self.announced / seconds < _REVISED:
            return ""
        self.announced = seconds
        return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} hours"


@contextmanager
def progress_bar(
    show: Progress, label: str, total: float, done: float = 0, forecast: Forecast | None = None
) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the bar. In a log file, a line appears now and then instead."""
    if not show:
        yield lambda amount: None
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    last_line = time.monotonic()
    forecast = forecast or Forecast()
    forecast.begin_stage(total, done)
    subject = "This run" if forecast.work > total else f"{label}: this"
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        "left",
    )
    with progress.Progress(*columns, console=console, transient=True, disable=not console.is_interactive) as bar:
        task = bar.add_task(label, total=total or None, completed=round(done))

        def advance(amount: float) -> None:
            nonlocal last_line
            bar.advance(task, amount)
            if length := forecast.advance(amount):
                console.print(f"{subject} will take about {length} in all.", markup=False)
            state = bar.tasks[0]
            if not console.is_interactive and time.monotonic() - last_line > _LOG_SECONDS and state.time_remaining:
                last_line = time.monotonic()
                console.print(
                    f"{label}: {state.percentage:.0f}%, about {state.time_remaining:.0f} s left", markup=False
                )

        yield advance
