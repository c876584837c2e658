"""Start or reach the cluster that a run asks for."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from daskisdf.cluster.signals import exit_on_signals
from daskisdf.errors import InputError
from daskisdf.parallel.workers import active_client

logger = logging.getLogger(__name__)


@contextmanager
def connect(
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    cluster: Mapping[str, Any] | None = None,
    report: Callable[[str], None] = logger.info,
) -> Iterator[Any]:
    """The `Client` of the chosen cluster, made the active one. What was started ends on exit.

    With no choice, graphs run on threads and the value is None. `report` receives lines for the
    user, also from other threads.
    """
    choices = {"--scheduler": scheduler, "--workers": workers, "--cluster": cluster}
    given = [flag for flag, value in choices.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each choose where to run. Give only one.")
    if not given:
        yield None
        return
    place: AbstractContextManager[Any]
    if scheduler is not None:
        from daskisdf.cluster.connection import running_cluster

        place = running_cluster(scheduler, report)
    elif workers is not None:
        from daskisdf.cluster.local import local_cluster

        place = local_cluster(workers, report)
    else:
        from daskisdf.cluster.batch import batch_cluster
        from daskisdf.cluster.description import Description

        place = batch_cluster(Description.parse(cluster or {}), report)
    with exit_on_signals() as shield, place as connection:
        try:
            connection.open()
            yield connection.client
        finally:
            shield()


def await_workers() -> None:
    """After a loss, return once the active cluster has enough workers to go on."""
    if client := active_client():
        from daskisdf.cluster.connection import Connection

        connection = Connection.of(client)
        connection.wait_for(connection.to_continue)
