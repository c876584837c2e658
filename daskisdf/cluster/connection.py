"""The driver's connection to a cluster, and the wait for its workers: visible, and not for ever."""

import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from urllib.parse import urljoin

from distributed import Client

from daskisdf.cluster.admission import admit, guard, require_same_scheduler, require_same_workers
from daskisdf.cluster.dashboard import show_page
from daskisdf.cluster.history import PAGE
from daskisdf.cluster.options import WAIT
from daskisdf.errors import InputError

_ADDRESS = re.compile(r"((?!https?:)[a-z]+://)?([\w.-]+|\[[0-9a-fA-F:]+\]):(?P<port>[0-9]{1,5})")


@dataclass(frozen=True)
class Connection:
    """A client, how many workers a run needs of it, and how many seconds to wait for them."""

    client: Client
    report: Callable[[str], None] = lambda line: None
    to_start: int = 1
    to_continue: int = 1
    timeout: float = WAIT.foreign_workers
    dashboard: str | None = None
    # Says why workers are missing, or raises InputError if none will come.
    diagnose: Callable[[], str] = lambda: ""
    remedy: str = "Start some with `dask worker`, and look at their logs if they do not connect."

    @staticmethod
    def of(client: Client) -> "Connection":
        """That which `connect` opened, or the defaults for a user's own Client."""
        return client.extensions.get(__name__) or Connection(client)

    def open(self) -> None:
        """Wait for the first workers, and hold later ones to the same standard."""
        require_same_scheduler(self.client)
        self.client.extensions[__name__] = self
        if show_page(self.client) and self.dashboard:
            self.report(f"Dashboard: {self.dashboard}")
        threads = self.wait_for(self.to_start)
        guard(self.client, self.report)
        self.report(
            f"Running on {_count(len(threads), 'worker')}, {_count(sum(threads), 'thread')}."
        )

    def require_of_new_workers(self, store: str) -> None:
        """Turn away workers that join and cannot see `store`, unless the Client is the user's."""
        if __name__ in self.client.extensions:
            admit(self.client, store)

    def wait_for(self, wanted: int, check: Callable[[], None] = lambda: None) -> list[int]:
        """The threads of each worker, once there are `wanted` workers of the driver's version."""
        began, (reminder, longest_silence) = time.monotonic(), WAIT.reminder
        checked: set[str] = set()
        demand = None
        while True:
            check()
            threads = self.threads()
            checked |= require_same_workers(self.client, threads.keys() - checked)
            present = [count for address, count in threads.items() if address in checked]
            if len(present) >= wanted:
                return present
            waited, cause = time.monotonic() - began, self.diagnose()
            tally = f"{len(present)} of {_count(wanted, 'worker')} after {_clock(waited)}"
            if waited > self.timeout:
                raise InputError(f"Only {tally}. {self.remedy}\n{cause}".strip())
            if waited > reminder:
                self.report(f"Waiting for workers: {tally}; the limit is {_clock(self.timeout)}.")
                reminder += min(4 * reminder, longest_silence)
            if not threads and (demand is None or demand.done()):
                # An adaptive cluster starts workers only when it has a task.
                demand = self.client.submit(os.getpid, pure=False)
            time.sleep(min(WAIT.poll[0] + waited / 20, WAIT.poll[1]))

    def threads(self) -> dict[str, int]:
        """Those of each worker, by its address."""
        with suppress(OSError):
            if self.client.status == "running":
                return self.client.nthreads()
        raise InputError(
            "The connection to the Dask scheduler is lost. If you started it, start it again. "
            "Then resume the run."
        )


@contextmanager
def running_cluster(address: str, report: Callable[[str], None]) -> Iterator[Connection]:
    """A scheduler that somebody else started, and that outlives the run."""
    address = address.strip().rstrip("/")
    match = _ADDRESS.fullmatch(address)
    if not match or not 0 < int(match["port"]) < 2**16:
        raise InputError(
            f"--scheduler takes an address such as tcp://node1:8786, not {address!r:.60}. "
            "`dask scheduler` prints it; the dashboard has another."
        )
    report(f"Connecting to {address}.")
    try:
        client = Client(address, timeout=WAIT.scheduler)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot connect to a Dask scheduler at {address}: {error}. Check that it runs, and "
            "for tls:// that Dask's configuration names your keys."
        ) from error
    with client:
        link = client.dashboard_link
        yield Connection(client, report, dashboard=urljoin(link, PAGE) if link else None)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _clock(seconds: float) -> timedelta:
    return timedelta(seconds=round(seconds))
