"""Progress bars on a terminal."""

from rich import progress
from rich.console import Console


class Bars:
    def __init__(self) -> None:
        self._console = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)
        self._progress = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=None),
            progress.DownloadColumn(),
            progress.TransferSpeedColumn(),
            progress.TimeRemainingColumn(compact=True),
            progress.TextColumn("{task.fields[note]}", markup=False),
            console=self._console,
            transient=True,
            expand=True,
            redirect_stdout=False,
            refresh_per_second=5,
            speed_estimate_period=5,
        )
        self._tasks: dict[str, tuple[str, progress.TaskID]] = {}

    def update(self, key: str, label: str, done: int, total: int | None, note: str = "") -> None:
        """One bar a key. A new label starts the bar, and its rate, afresh."""
        if key in self._tasks and self._tasks[key][0] != label:
            self.remove(key)
        if key not in self._tasks:
            self._tasks[key] = label, self._progress.add_task(label, total=total, completed=done, note=note)
            self._progress.start()
        self._progress.update(self._tasks[key][1], completed=done, total=total, note=note)

    def remove(self, key: str) -> None:
        if key in self._tasks:
            self._progress.remove_task(self._tasks.pop(key)[1])

    def print(self, line: str) -> None:
        self._console.print(line)

    def close(self) -> None:
        self._progress.stop()
