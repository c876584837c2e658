"""Signal handlers that take a cluster down, however its run is ended."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

# Before they kill a job, SGE and LSF send SIGUSR2, and SIGXCPU at a limit of CPU time.
_NAMES = ("SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU")
_ENDING = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]  # Windows has one


@contextmanager
def exit_on_signals() -> Iterator[Callable[[], None]]:
    """Let a signal that would end the process on the spot unwind it instead.

    Once the value has been called, no signal and no Ctrl-C cuts the clean-up short.
    """

    def shield() -> None:
        stack.enter_context(_handled([signal.SIGINT, *_ENDING], lambda number, frame: None))

    def unwind(number: int, frame: object) -> None:
        shield()
        raise SystemExit(128 + number)

    fatal = [each for each in _ENDING if signal.getsignal(each) == signal.SIG_DFL]
    with _handled(fatal, unwind), ExitStack() as stack:
        yield shield


def ignore_for_good() -> None:
    """Leave it to the driver to end this process."""
    for number in (signal.SIGINT, *_ENDING):
        signal.signal(number, signal.SIG_IGN)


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
