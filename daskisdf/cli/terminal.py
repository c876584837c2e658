"""The two streams: results on standard output, everything else on standard error."""

import json
import logging
import math
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any, TextIO

import numpy as np

# Their log is shown without --verbose.
_WITH_PROGRESS = ("daskisdf.jobs", "daskisdf.analysis", "daskisdf.pseudo")


class Terminal:
    """Writes text as it stands. With `as_json`, standard output gets one object and no more."""

    def __init__(self, *, as_json: bool, started: float) -> None:
        self._started = started
        self.as_json = as_json
        self.quiet = False
        self.verbose = False
        self.stdout, self.stderr = sys.stdout, sys.stderr
        # A live display puts its own printer here, to keep lines above its bar.
        self.printer: Callable[[str], None] | None = None
        self.reader_left = False
        self._answered = False
        self._lock = threading.Lock()
        self._log: TextIO | None = None

    @property
    def elapsed(self) -> float:
        """Seconds since the command began."""
        return time.monotonic() - self._started

    def log_to(self, path: Path) -> None:
        """Append all text from now on to a file too, also what --quiet and --json hide."""
        self._log = path.open("a", encoding="utf-8")

    def log(self, text: str) -> None:
        with self._lock, suppress(OSError):
            if self._log:
                _write(self._log, text)

    def result(self, text: str) -> None:
        if self.as_json:
            self.progress(text)
        else:
            self.log(text)
            self._print(text)

    def answer(self, text: str, data: Mapping[str, Any]) -> None:
        """A command's last word, in whichever form was asked for."""
        if self.as_json:
            self.log(text)
            self.json(data)
        else:
            self.result(text)

    def json(self, data: Mapping[str, Any]) -> None:
        if self.as_json and not self._answered:
            self._answered = True
            self._print(json.dumps(_jsonable(data), allow_nan=False))

    def progress(self, text: str) -> None:
        (self.log if self.quiet else self.tell)(text)

    def tell(self, text: str) -> None:
        self.log(text)
        # A log on a full disk, or a terminal that hung up, must not end a run of hours.
        with self._lock, suppress(OSError):
            if self.printer:
                self.printer(printable(text, self.stderr))
            else:
                _write(self.stderr, text)

    @contextmanager
    def in_charge(self) -> Iterator[None]:
        """Show log records and warnings as plain lines, and keep stray prints out of the JSON."""
        logger, handler = logging.getLogger("daskisdf"), _LogLines(self)
        level = logger.level
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        stdout = self.stderr if self.as_json else self.stdout
        try:
            with warnings.catch_warnings(), redirect_stdout(stdout):
                warnings.showwarning = lambda message, *_, **__: self.tell(f"Warning: {message}")
                yield
        finally:
            logger.removeHandler(handler)
            logger.setLevel(level)
            with self._lock, suppress(OSError):
                log, self._log = self._log, None
                if log:
                    log.close()

    def _print(self, text: str) -> None:
        try:
            _write(self.stdout, text)
        except BrokenPipeError:  # as after `| head`, or Ctrl-C with `| tee`: no fault of the run
            self.reader_left = True


class _LogLines(logging.Handler):
    def __init__(self, terminal: Terminal) -> None:
        super().__init__()
        self._terminal = terminal

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "collected"):
            return
        if record.levelno >= logging.WARNING:
            self._terminal.tell(f"Warning: {record.getMessage()}")
        elif self._terminal.verbose or record.name.startswith(_WITH_PROGRESS):
            self._terminal.progress(record.getMessage())


def printable(text: str, stream: TextIO) -> str:
    """Escape what would steer the terminal or cannot be encoded; file names can hold both."""
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _write(stream: TextIO, text: str) -> None:
    print(printable(text, stream), file=stream, flush=True)


def _jsonable(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _jsonable(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
