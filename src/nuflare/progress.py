"""Progress bars on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

Progress = bool
_LOG_SECONDS = 30
_FIRST_ESTIMATE, _LONG = 4.0, 60.0  # seconds after which a stage's time is estimated, and from which it is announced


class _Step(NamedTuple):
    time: float
    completed: float


@contextmanager
def progress_bar(show: Progress, label: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances the bar. In a log file, a line appears now and then instead."""
    if not show:
        yield lambda amount: None
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    last_line = time.monotonic()
    first_step: _Step | None = None
    announced = False
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        "left",
    )
    with progress.Progress(*columns, console=console, transient=True, disable=not console.is_interactive) as bar:
        task = bar.add_task(label, total=total or None, completed=done)

        def advance(amount: int) -> None:
            nonlocal last_line, first_step, announced
            bar.advance(task, amount)
            state = bar.tasks[0]
            # The pace is taken after the first step, which may include compiling.
            first_step = first_step or _Step(time.monotonic(), state.completed)
            elapsed = time.monotonic() - first_step.time
            whole = elapsed * (total - done) / max(state.completed - first_step.completed, 1)
            if not announced and elapsed > _FIRST_ESTIMATE and whole > _LONG:
                announced = True
                length = f"{whole / 60:.0f} min" if whole < 5400 else f"{whole / 3600:.1f} hours"
                console.print(f"{label}: this will take about {length} in all.", markup=False)
            if not console.is_interactive and time.monotonic() - last_line > _LOG_SECONDS and state.time_remaining:
                last_line = time.monotonic()
                console.print(
                    f"{label}: {state.percentage:.0f}%, about {state.time_remaining:.0f} s left", markup=False
                )

        yield advance
