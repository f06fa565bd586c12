"""Progress bars for a terminal. They have a module of their own so that Rich is imported only when a run starts."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskID, TaskProgressColumn, TextColumn, TimeElapsedColumn

from nrmc_core.runtime.journal import Journal


class ProgressJournal(Journal):
    """Shows a bar for the run as a whole, whose length is unknown, and one for the stage under way."""

    def __init__(self, bars: Progress, title: str) -> None:
        super().__init__()
        self._bars = bars
        self._tasks: dict[str, TaskID] = {}
        bars.add_task(title, total=None)

    def progress(self, stage: str, fraction: float) -> None:
        if stage not in self._tasks:
            self._tasks[stage] = self._bars.add_task(stage, total=1.0)
        self._bars.update(self._tasks[stage], completed=fraction)
        if fraction >= 1:
            self._bars.remove_task(self._tasks.pop(stage))


@contextmanager
def progress_journal(title: str) -> Iterator[Journal]:
    """Give a journal that draws bars on standard error, which vanish when the block ends. No text is read as markup."""
    console = Console(stderr=True, markup=False, emoji=False, highlight=False)
    name = TextColumn("{task.description}", markup=False)
    columns = SpinnerColumn(), name, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=5) as bars:
        yield ProgressJournal(bars, title)
