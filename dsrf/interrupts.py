"""Ctrl-C and SIGTERM, held back until a loop has saved its work."""

import signal
import threading
from types import FrameType
from typing import Any


class Interrupted(KeyboardInterrupt):
    """A signal stopped the work. What was finished is saved."""

    def __init__(self, signal_number: int = signal.SIGINT) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number


class StopRequest:
    """While entered, the first SIGINT or SIGTERM only sets `signal_number`. A second Ctrl-C stops at once."""

    def __init__(self) -> None:
        self.signal_number = 0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "StopRequest":
        if threading.current_thread() is threading.main_thread():  # Python lets no other thread handle signals.
            self._previous = {number: signal.signal(number, self._note) for number in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, exception_type: object, *details: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if exception_type is None:
            self.check()

    def check(self) -> None:
        if self.signal_number:
            raise Interrupted(self.signal_number)

    def interruption(self) -> Interrupted:
        """What to raise when some rank was asked to stop, whether or not it was this one."""
        return Interrupted(self.signal_number or signal.SIGTERM)

    def _note(self, number: int, frame: FrameType | None) -> None:
        # Schedulers and torchrun both send SIGTERM, so a repeat of that one must not cut the saving short.
        if self.signal_number and number == signal.SIGINT:
            raise Interrupted(number)
        self.signal_number = number
