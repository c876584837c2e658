"""Requests to stop: a signal, or the end of the allotted time."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

# SGE and LSF announce a kill with SIGUSR2. Windows has only SIGTERM, SIGINT and SIGBREAK.
_NAMES = ("SIGTERM", "SIGINT", "SIGUSR1", "SIGUSR2", "SIGHUP", "SIGXCPU", "SIGBREAK")


class Stopped(BaseException):
    """Abandons a step. Like KeyboardInterrupt, it must pass any `except Exception`."""


class StopRequest:
    """While entered, signals are only noted, so that none can break into a write.

    A second Ctrl-C raises KeyboardInterrupt at once. Only the main thread gets signals.
    """

    def __init__(self, max_time: float | None) -> None:
        self._deadline = None if max_time is None else time.monotonic() + max_time
        self._signal: str | None = None
        self._waiting = False
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for name in filter(lambda name: hasattr(signal, name), _NAMES):
                number = getattr(signal, name)
                if name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:  # as by nohup
                    self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @property
    def reason(self) -> str | None:
        late = self._deadline is not None and time.monotonic() >= self._deadline
        return self._signal or ("max_time" if late else None)

    def check(self) -> None:
        if self.reason:
            raise Stopped

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Around code that only waits, and that a signal may therefore leave anywhere."""
        self._waiting = True
        try:
            self.check()
            yield
        finally:
            self._waiting = False

    def _note(self, number: int, _: object) -> None:
        if number == signal.SIGINT and self._signal is not None:
            raise KeyboardInterrupt
        self._signal = self._signal or signal.Signals(number).name
        if self._waiting:
            raise Stopped
