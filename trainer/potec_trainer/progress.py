"""Progress bars on standard error, for code that need not know whether anyone is watching."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

_bars: ContextVar[Progress | None] = ContextVar("bars", default=None)


@contextmanager
def shown() -> Iterator[None]:
    """Shows the tasks that run inside, where standard error is a terminal."""
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bars:
        token = _bars.set(bars)
        try:
            yield
        finally:
            _bars.reset(token)


@contextmanager
def task(name: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each amount done."""
    bars = _bars.get()
    if bars is None:
        yield lambda _: None
        return
    bar = bars.add_task(name, total=total)
    try:
        yield lambda done: bars.advance(bar, done)
    finally:
        bars.remove_task(bar)
