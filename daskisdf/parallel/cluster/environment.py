"""How the schedulers and workers that we start are set up."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from distributed import Client, SpecCluster

from daskisdf.errors import InputError
from daskisdf.parallel.cluster.dashboard import PAGE

LOOPBACK = "127.0.0.1"

# Dask's default hands every freed array back to the kernel, and the next one faults it in again.
# These are the limits of glibc's own adaptive rule, the second doubled.
ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": 32 * 2**20, "MALLOC_TRIM_THRESHOLD_": 128 * 2**20}

# The run reports losses itself, in one line; Dask would list every lost key.
LOG_LEVEL = logging.CRITICAL


@contextmanager
def own_client(start: Callable[[], SpecCluster]) -> Iterator[Client]:
    """Start a cluster and a client on it, and close both."""
    try:
        with warnings.catch_warnings():
            # Dask takes a free port instead, and the link we show names it.
            warnings.filterwarnings("ignore", r"Port \d+ is already in use")
            cluster = start()
    except (OSError, RuntimeError) as error:
        raise InputError(f"The Dask cluster did not start: {error}") from error
    with cluster, Client(cluster) as client:
        yield client


def page_link(client: Client) -> str:
    return f"http://{LOOPBACK}:{client.cluster.scheduler.http_server.port}/{PAGE}"
