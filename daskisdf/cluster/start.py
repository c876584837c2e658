"""Start or reach the cluster that a run asks for."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from daskisdf.cluster.signals import exit_on_signals, signals_ignored
from daskisdf.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

    from daskisdf.cluster.workers import Crew

logger = logging.getLogger(__name__)


@contextmanager
def connect(
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    cluster: Mapping[str, Any] | None = None,
    report: Callable[[str], None] = logger.info,
) -> Iterator[Client | None]:
    """Make the chosen cluster the active one, and take down on exit whatever was started.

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

    with exit_on_signals(), ExitStack() as stack:
        crew = stack.enter_context(_crew(scheduler, workers, cluster, report))
        crew.assemble()
        try:
            yield crew.client
        finally:
            with signals_ignored():
                stack.close()


def _crew(
    scheduler: str | None,
    workers: int | None,
    cluster: Mapping[str, Any] | None,
    report: Callable[[str], None],
) -> AbstractContextManager[Crew]:
    if scheduler is not None:
        from daskisdf.cluster.external import external_crew

        return external_crew(scheduler, report)
    if workers is not None:
        from daskisdf.cluster.local import local_crew

        return local_crew(workers, report)
    from daskisdf.cluster.description import Description

    description = Description.parse(cluster or {})
    from daskisdf.cluster.batch import batch_crew

    return batch_crew(description, report)
