"""Make sure that a cluster is taken down, however its run is ended."""

import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

_NAMES = ("SIGTERM", "SIGHUP", "SIGUSR1")
_ENDING = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


def exit_on_signals() -> AbstractContextManager[None]:
    """Let a signal that would end the process on the spot unwind it instead."""

    def unwind(number: int, frame: object) -> None:
        raise SystemExit(128 + number)

    return _handled([each for each in _ENDING if signal.getsignal(each) == signal.SIG_DFL], unwind)


def signals_ignored() -> AbstractContextManager[None]:
    """Keep a second Ctrl-C from cutting a clean-up short."""
    return _handled([signal.SIGINT, *_ENDING], lambda number, frame: None)


def interrupt_handler_kept() -> AbstractContextManager[None]:
    return _handled([signal.SIGINT], signal.getsignal(signal.SIGINT) or signal.SIG_DFL)


@contextmanager
def _handled(numbers: Iterable[int], handler: Any) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        numbers = ()
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)
