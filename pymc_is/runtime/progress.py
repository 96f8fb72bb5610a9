"""One line in PyMC's style: the stage, how far it is, the ESS so far, and the time left."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pymc.progress_bar import CustomProgress, default_progress_theme
from rich.console import Console
from rich.progress import BarColumn, ProgressColumn, Task
from rich.text import Text

#: Takes a new stage's `description` and any `total`, or an `advance`, or the `ess` so far.
Show = Callable[..., None]


def silent(**fields: Any) -> None:
    """Show nothing."""


class _Words(ProgressColumn):
    """Plain text, so that no name is read as Rich's markup."""

    def __init__(self, words: Callable[[Task], str]) -> None:
        super().__init__()
        self._words = words

    def render(self, task: Task) -> Text:
        return Text(self._words(task), no_wrap=True)


def _clock(seconds: float) -> str:
    return f"{int(seconds // 60)}:{int(seconds % 60):02}"


def _figures(task: Task) -> str:
    parts = [f"{task.completed:.0f}/{task.total}"] * bool(task.total)
    if ess := task.fields.get("ess"):
        parts.append(f"ESS {ess:,.0f}")
    parts.append(_clock(task.get_time() - task.fields["began"]))
    if task.total and not task.finished and task.time_remaining is not None:
        parts.append(f"{_clock(task.time_remaining)} left")
    return "  ".join(parts)


@contextmanager
def progress(shown: Any, title: str) -> Iterator[Show]:
    if not shown:
        yield silent
        return
    columns = [_Words(lambda task: f"{task.description:<18}"), BarColumn(30), _Words(_figures)]
    with CustomProgress(*columns, console=Console(theme=default_progress_theme)) as bar:
        lock, kept = threading.Lock(), {"began": bar.get_time(), "ess": None}
        task = bar.add_task(title, total=None, **kept)

        def show(
            description: str = "", total: int | None = None, advance: float = 0, ess: Any = None
        ) -> None:
            nonlocal task
            with lock:
                kept["ess"] = kept["ess"] if ess is None else ess
                if description:  # a new task, since an old one keeps its total and its speed
                    bar.remove_task(task)
                    task = bar.add_task(description, total=total, **kept)
                bar.update(task, advance=advance, **kept)

        yield show
