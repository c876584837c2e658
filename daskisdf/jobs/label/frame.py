"""The calculation of one frame, in whichever process calls it."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskisdf.errors import ConvergenceError, InputError
from daskisdf.io.atoms import results_of
from daskisdf.jobs.procedure import finite
from daskisdf.pseudo import PseudoSource
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.settings import Settings
from daskisdf.structure import Structure


@dataclass(frozen=True)
class Label:
    """`results` are ASE's, in its units and as plain lists. A frame that failed has an `error`."""

    results: Mapping[str, Any] = field(default_factory=dict)
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    iterations: int = 0
    seconds: float = 0.0


@dataclass(frozen=True, eq=False)
class FrameJob:
    """All that one frame's calculation needs. It travels to a worker."""

    structure: Structure
    settings: Settings
    sources: Mapping[str, PseudoSource]

    def __call__(self, check: Callable[[], None]) -> Label:
        """Start cold, so that no label depends on its neighbours or on where it ran.

        `check` is called in each iteration, and may raise to abandon the frame.
        """
        began = time.perf_counter()
        try:
            with _collected_warnings() as warnings:
                surface = BornOppenheimer(
                    self.structure, self.settings, sources=self.sources, observer=lambda _: check()
                )
                result = finite(surface.evaluate(self.structure.positions))
        except Exception as error:  # one frame's fault must not cost the others
            is_ours = isinstance(error, InputError | ConvergenceError)
            cause = str(error) if is_ours else f"{type(error).__name__}: {error}"
            return Label(error=cause, seconds=time.perf_counter() - began)
        names = ["energy", "free_energy", "forces", *["stress"] * self.settings.stress]
        names += ["magmom", "magmoms"] * (len(result.eigenvalues) == 2)
        found = results_of(result)
        results = {name: np.asarray(found[name]).tolist() for name in names}
        return Label(results, None, warnings, result.iterations, time.perf_counter() - began)


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self.messages.append(record.getMessage())
            record.collected = True  # the terminal shows it later, with the frame's number


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """A worker's log is not seen, and a warning belongs with its frame."""
    collector, loggers = _Collector(), ["daskisdf.scf", "daskisdf.exchange"]
    for name in loggers:
        logging.getLogger(name).addHandler(collector)
    try:
        yield collector.messages
    finally:
        for name in loggers:
            logging.getLogger(name).removeHandler(collector)
