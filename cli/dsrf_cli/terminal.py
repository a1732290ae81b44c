"""All that reaches the terminal. Results go to stdout; progress and messages go to stderr."""

import dataclasses
import json
import os
import shlex
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import typer

from dsrf.progress import Message, Progress
from dsrf_cli.options import DEFAULT_RUN

_REDRAW_SECONDS = 0.1
_LOG_SECONDS = 15
_LEADER_SECONDS = 3  # For the leader to fail and exit.

trusted_commands: ContextVar[frozenset[str]] = ContextVar("trusted_commands", default=frozenset())
"""The commands whose hints carry --trust-code: all that take it, if the running command was given it."""


def is_leader() -> bool:
    """Under torchrun, only rank 0 prints."""
    return int(os.environ.get("WORLD_SIZE", 1)) == 1 or os.environ.get("RANK", "0") == "0"


def say(text: str = "") -> None:
    if is_leader():
        typer.echo(text)


def tell(text: str) -> None:
    if is_leader():
        typer.echo(text, err=True)


def tell_error(text: str, likely_shared: bool = False) -> None:
    """Every rank reports its own error, except that one which the leader has met too is left to the leader.

    A rank cannot ask, since the error may precede the process group. So it waits: if the leader fails, torchrun
    ends the other ranks.
    """
    if is_leader():
        typer.echo(f"Error: {text}", err=True)
        return
    with suppress(KeyboardInterrupt):
        time.sleep(_LEADER_SECONDS if likely_shared else 0)
        typer.echo(f"Error on worker {os.environ['RANK']}: {text}", err=True)


def say_json(result: Any) -> None:
    def plain(value: Any) -> Any:
        return str(value) if isinstance(value, Path) else dataclasses.asdict(value)

    say(json.dumps(result, default=plain, indent=1))


def say_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Plain aligned columns, which read the same in a terminal, a log and a notebook."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for first, *cells in (header, ["-" * width for width in widths], *rows):
        aligned = [first.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]
        say("  ".join(aligned).replace("\N{NO-BREAK SPACE}", " ").rstrip())


def finish(
    as_json: bool, written: Mapping[str, Path | None], next_step: str, run: Path = DEFAULT_RUN, **more: Any
) -> None:
    """End a command by naming what it wrote and what to run next. `more` goes into the JSON alone."""
    if as_json:
        say_json({**written, **more})
    else:
        for name, path in written.items():
            if path:
                say(f"{name.capitalize().replace('_', ' ')}: {path}")
    if next_step:
        needs_none = "--trust-code" in next_step or ".onnx" in next_step  # An export runs no code of the user's.
        if trusted_commands.get() & set(next_step.split()[1:2]) and not needs_none:
            next_step += " --trust-code"
        tell(f"Next: {next_step}" + ("" if run == DEFAULT_RUN else f" --run {shlex.quote(str(run))}"))


class Display:
    """Shows the library's events: a line that redraws itself in a terminal, and a line now and then in a log."""

    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._starts: dict[str, tuple[float, int]] = {}
        self._said: set[Message] = set()
        self._shown = time.monotonic()

    def __enter__(self) -> "Display":
        return self

    def __exit__(self, *exception: object) -> None:
        self._write("", stays=False)

    def __call__(self, event: Progress | Message) -> None:
        if isinstance(event, Message):
            if event not in self._said:  # Each round that makes real pairs opens the data, and hears its notes.
                self._said.add(event)
                self._write(f"Warning: {event.text}" if event.warning else event.text, stays=True)
            return
        now = time.monotonic()
        if event.task not in self._starts:
            self._starts[event.task], self._shown = (now, event.done), now
        started, done_before = self._starts.pop(event.task) if event.closed else self._starts[event.task]
        if event.closed and now - started < 0.5:
            self._write("", stays=False)
        elif event.closed or now - self._shown >= (_REDRAW_SECONDS if self._live else _LOG_SECONDS):
            self._shown = now
            self._write(
                _line(event, event.done - done_before, now - started, self._live), event.closed or not self._live
            )

    def _write(self, text: str, stays: bool) -> None:
        if not is_leader():
            return
        if self._live:
            columns = os.get_terminal_size(sys.stderr.fileno()).columns or 80  # Some pseudo-terminals report 0.
            text = text if stays else text[: columns - 1]
            sys.stderr.write("\r\x1b[K" + text + "\n" * stays)
        elif stays:
            sys.stderr.write(text + "\n")
        sys.stderr.flush()


def _line(event: Progress, done_here: int, seconds: float, with_bar: bool) -> str:
    parts = [f"{event.done:,}/{event.total:,} {event.unit}"]
    if done_here and seconds:
        rate = done_here / seconds
        left = max(0, event.total - event.done) / rate
        parts += [f"{rate:,.0f}/s" if rate >= 100 else f"{rate:.3g}/s"]
        parts += [f"took {_clock(seconds)}" if event.closed else f"{_clock(left)} left"]
    if event.detail:
        parts.append(event.detail)
    filled = min(12, 12 * event.done // max(1, event.total))
    bar = f" [{'#' * filled:.<12}]" if with_bar and not event.closed else ":"
    return f"{event.task[:1].upper()}{event.task[1:]}{bar} {', '.join(parts)}"


def _clock(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    hour, minute = divmod(minutes, 60)
    return f"{hour}:{minute:02}:{second:02}" if hour else f"{minute}:{second:02}"
