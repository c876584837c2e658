"""Start or reach the cluster that a run asks for."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from daskisdf.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)


@contextmanager
def connect(
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    cluster: Mapping[str, Any] | None = None,
    report: Callable[[str], None] = logger.info,
) -> Iterator[Client | None]:
    """Make the chosen cluster the active one, and take down on exit whatever was started."""
    choices = {"--scheduler": scheduler, "--workers": workers, "--cluster": cluster}
    given = [flag for flag, value in choices.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each choose where to run. Give only one.")
    if not given:
        yield None
        return
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be at least 1, not {workers}.")
    from distributed import Client, LocalCluster

    if workers is not None:
        with (
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:8787",
                silence_logs=logging.ERROR,
            ) as local,
            Client(local) as client,
        ):
            report(f"{workers} workers. Dashboard: {client.dashboard_link}")
            yield client
    elif scheduler is not None:
        try:
            client = Client(scheduler, timeout=10)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from error
        with client:
            yield client
    else:
        raise InputError("--cluster is not available yet. Use --scheduler or --workers.")
