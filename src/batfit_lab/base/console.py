"""Terminal output. Users' text is never read as markup."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table

from batfit_lab.base.cluster import is_first_rank

LOG_EVERY_S = 30.0


def _console() -> Console:
    console = Console(markup=False, highlight=False, emoji=False, quiet=not is_first_rank())
    if not console.is_terminal:
        console.width = 160
    return console


def say(text: str) -> None:
    _console().print(text, soft_wrap=True)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    shown = Table(*header, box=None, pad_edge=False)
    for row in rows:
        shown.add_row(*map(str, row))
    _console().print(shown)


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances a bar. A log file gets an occasional line instead."""
    console, logged_at = _console(), time.monotonic()
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, disable=total < 2) as bar:
        job = bar.add_task(label, total=total)

        def advance(amount: int) -> None:
            nonlocal logged_at
            bar.advance(job, amount)
            if not console.is_terminal and time.monotonic() - logged_at > LOG_EVERY_S:
                logged_at = time.monotonic()
                say(f"{label} {bar.tasks[0].completed:,.0f} of {total:,}")

        yield advance
