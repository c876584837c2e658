"""A scheduler that somebody else started, and that outlives the run."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from urllib.parse import urljoin

from distributed import Client

from daskisdf.cluster.dashboard import PAGE
from daskisdf.cluster.workers import Crew
from daskisdf.errors import InputError

_ADDRESS = re.compile(r"((?!https?:)[a-z]+://)?([\w.-]+|\[[0-9a-fA-F:]+\]):(?P<port>[0-9]{1,5})")
_CONNECT_SECONDS = 10


@contextmanager
def external_crew(address: str, report: Callable[[str], None]) -> Iterator[Crew]:
    address = address.strip().rstrip("/")
    match = _ADDRESS.fullmatch(address)
    if not match or not 0 < int(match["port"]) < 2**16:
        raise InputError(
            f"--scheduler takes an address such as tcp://node1:8786, not {address!r:.60}. "
            "`dask scheduler` prints it; the dashboard has another."
        )
    report(f"Connecting to {address}.")
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot connect to a Dask scheduler at {address}: {error}. Check that it runs, and "
            "for tls:// that Dask's configuration names your keys."
        ) from error
    with client:
        link = client.dashboard_link
        yield Crew(client, report, dashboard=urljoin(link, PAGE) if link else None)
