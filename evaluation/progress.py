"""Progress on standard error."""

import contextlib
from collections.abc import Callable, Iterator

import rich.progress
from rich.console import Console

Progress = Callable[[str, float], None]
"""Takes what is being done, and the share of that which is finished."""


@contextlib.contextmanager
def show_progress() -> Iterator[Progress]:
    """Show a bar per task on a terminal, and a line per task elsewhere."""
    console, tasks = Console(stderr=True), {}
    bars = rich.progress.Progress(
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )

    def report(task: str, share: float) -> None:
        if task not in tasks:
            tasks[task] = bars.add_task(task, total=1.0)
            if share >= 1 or not console.is_terminal:
                console.print(
                    f"{task} {'done' if share >= 1 else '...'}", markup=False, highlight=False
                )
        bars.update(tasks[task], completed=share, visible=share < 1)

    with bars if console.is_terminal else contextlib.nullcontext():
        yield report
