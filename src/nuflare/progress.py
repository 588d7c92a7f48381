"""Progress bars on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = bool
_LOG_SECONDS = 30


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
            nonlocal last_line
            bar.advance(task, amount)
            state = bar.tasks[0]
            if not console.is_interactive and time.monotonic() - last_line > _LOG_SECONDS and state.time_remaining:
                last_line = time.monotonic()
                console.print(
                    f"{label}: {state.percentage:.0f}%, about {state.time_remaining:.0f} s left", markup=False
                )

        yield advance
