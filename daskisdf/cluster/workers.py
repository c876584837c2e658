"""Wait for workers: visibly, and not for ever."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import TYPE_CHECKING

from daskisdf.cluster.dashboard import show_page
from daskisdf.errors import InputError
from daskisdf.parallel.workers import active_client

if TYPE_CHECKING:
    from distributed import Client

_EXTENSION = "daskisdf"
_POLL_SECONDS = 0.1
_FIRST_REMINDER_SECONDS = 2.0
_LONGEST_SILENCE_SECONDS = 600.0


def await_workers() -> None:
    """After a loss, return once the active cluster has enough workers to go on."""
    if client := active_client():
        crew = crew_of(client) or Crew(client)
        crew.wait_for(crew.to_continue)


def crew_of(client: Client) -> Crew | None:
    """What `connect` knows about this client's workers; None for a user's own Client."""
    return client.extensions.get(_EXTENSION)


@dataclass(frozen=True)
class Crew:
    """A client, and what to expect of its workers."""

    client: Client
    report: Callable[[str], None] = lambda line: None
    to_start: int = 1
    to_continue: int = 1
    patience: float = 600.0
    dashboard: str | None = None
    # Says why workers are missing, or raises InputError if none will come.
    diagnose: Callable[[], str] = lambda: ""
    remedy: str = "Start some with `dask worker`, and look at their logs if they do not connect."

    def assemble(self) -> None:
        """Wait for the first workers, and hold later ones to the same standard."""
        from daskisdf.cluster.admission import guard, require_same_scheduler

        require_same_scheduler(self.client)
        self.client.extensions[_EXTENSION] = self
        if show_page(self.client) and self.dashboard:
            self.report(f"Dashboard: {self.dashboard}")
        threads = self.wait_for(self.to_start)
        guard(self.client, self.report)
        self.report(
            f"Running on {_count(len(threads), 'worker')}, {_count(sum(threads), 'thread')}."
        )

    def wait_for(self, wanted: int) -> list[int]:
        """The threads of each worker, once there are `wanted` workers of the driver's version."""
        from daskisdf.cluster.admission import require_same_workers

        began, reminder = time.monotonic(), _FIRST_REMINDER_SECONDS
        checked: set[str] = set()
        demand = None
        while True:
            threads = self._threads()
            checked |= require_same_workers(self.client, threads.keys() - checked)
            present = [count for address, count in threads.items() if address in checked]
            if len(present) >= wanted:
                return present
            waited, cause = time.monotonic() - began, self.diagnose()
            tally = f"{len(present)} of {_count(wanted, 'worker')} after {_clock(waited)}"
            if waited > self.patience:
                raise InputError(f"Only {tally}. {self.remedy}\n{cause}".strip())
            if waited > reminder:
                self.report(f"Waiting for workers: {tally}; the limit is {_clock(self.patience)}.")
                reminder += min(4 * reminder, _LONGEST_SILENCE_SECONDS)
            if not threads and (demand is None or demand.done()):
                # An adaptive cluster starts workers only when it has a task.
                demand = self.client.submit(os.getpid, pure=False)
            time.sleep(min(_POLL_SECONDS + waited / 20, 2.0))

    def _threads(self) -> dict[str, int]:
        try:
            if self.client.status == "running":
                return self.client.nthreads()
        except OSError:
            pass
        raise InputError(
            "The connection to the Dask scheduler is lost. Start it again, then resume the run."
        )


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _clock(seconds: float) -> timedelta:
    return timedelta(seconds=round(seconds))
