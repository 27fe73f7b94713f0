"""A line that says what is being done, once a call has taken two seconds on a terminal or in a notebook."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Iterator

from tqdm import tqdm

_PATIENCE, _REFRESH = 2.0, 0.25  # seconds
_ACTIVITIES = contextvars.ContextVar[list[str | None] | None]("activities", default=None)


def is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _show(activities: list[str | None], finished: threading.Event) -> None:
    line, pause = None, _PATIENCE
    while not finished.wait(pause):
        now, pause = list(activities), _REFRESH
        if line is not None and None in now:
            line = line.close()
        elif None not in now:
            text = "klbary_jax: " + ", ".join(filter(None, now))
            line = tqdm(desc=text, bar_format="{desc}", leave=False) if line is None else line
            line.set_description_str(text)
    if line is not None:
        line.close()


@contextlib.contextmanager
def doing(what: str | None) -> Iterator[None]:
    """Name the work within. Names nest, and `None` hides the line while work shows its own progress."""
    if (activities := _ACTIVITIES.get()) is not None:
        activities.append(what)
        try:
            yield
        finally:
            activities.pop()
    elif not is_watched():
        yield
    else:
        activities, finished = [what], threading.Event()
        token, watcher = _ACTIVITIES.set(activities), threading.Thread(target=_show, args=(activities, finished))
        watcher.start()
        try:
            yield
        finally:
            finished.set()
            watcher.join()
            _ACTIVITIES.reset(token)
