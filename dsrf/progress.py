"""How the library tells of its work: it prints nothing, and sends events to the caller's callback."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Progress:
    """The state of one long task. `closed` marks its last event, whether or not it reached `total`."""

    task: str
    done: int
    total: int
    unit: str
    detail: str = ""
    closed: bool = False


@dataclass(frozen=True)
class Message:
    """A sentence for the user."""

    text: str
    warning: bool = False


Listener = Callable[[Progress | Message], None]

_listener: ContextVar[Listener | None] = ContextVar("listener")


@contextmanager
def reporting_to(listener: Listener | None) -> Iterator[None]:
    """Send every `Progress` and `Message` of the enclosed calls to `listener`; `None` silences them."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def without_warnings() -> AbstractContextManager[None]:
    """For work that is repeated in earnest later on, and warns then."""
    return _passing_on(warnings=False)


def only_warnings() -> AbstractContextManager[None]:
    """Hide all but the warnings of the many small parts of a task that shows its own progress."""
    return _passing_on(warnings=True)


def _passing_on(warnings: bool) -> AbstractContextManager[None]:
    listener = _listener.get(None)
    return reporting_to(
        lambda event: listener(event) if listener and getattr(event, "warning", False) == warnings else None
    )


def _emit(event: Progress | Message) -> None:
    if listener := _listener.get(None):
        listener(event)


def note(text: str) -> None:
    _emit(Message(text))


def warn(text: str) -> None:
    _emit(Message(text, warning=True))


def warn_caller(text: str) -> None:
    """For a doubtful argument. Outside `reporting_to` it is a Python warning, since a server has no listener."""
    if _listener in copy_context():
        warn(text)
    else:
        warnings.warn(text, stacklevel=2)


class Task:
    """A context manager that counts the work of one long loop."""

    def __init__(self, name: str, total: int, unit: str, done: int = 0) -> None:
        self._state = Progress(name, done, total, unit)

    def __enter__(self) -> "Task":
        _emit(self._state)
        return self

    def advance(self, amount: int = 1, detail: str | None = None) -> None:
        detail = self._state.detail if detail is None else detail
        self._state = replace(self._state, done=self._state.done + amount, detail=detail)
        _emit(self._state)

    def __exit__(self, *exception: object) -> None:
        _emit(replace(self._state, closed=True))
