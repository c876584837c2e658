"""The driver's side of our page in the Dask dashboard."""

import logging
import uuid
from dataclasses import asdict
from typing import Any

from daskisdf.cluster.history import PAGE
from daskisdf.progress import Observer, ScfProgress, StepProgress

logger = logging.getLogger(__name__)


def dashboard_observer(client: Any, title: str = "") -> Observer:
    """An observer whose events appear as one run on the dashboard's page, if there is one."""
    if client is None or not show_page(client):
        return lambda progress: None
    run = uuid.uuid4().hex

    def observe(progress: ScfProgress | StepProgress) -> None:
        # NumPy's scalars cannot be sent as they are.
        fields = {name: _plain(value) for name, value in asdict(progress).items()}
        event = {"run": run, "title": title, "kind": type(progress).__name__, "fields": fields}
        try:
            if client.status == "running":
                client.log_event(PAGE, event)
        except OSError:
            logger.debug("Could not send progress to the dashboard", exc_info=True)

    return observe


def show_page(client: Any) -> bool:
    """Add the page to the scheduler's dashboard. False if it has none; a run never needs one."""
    from daskisdf.cluster.recorder import install

    try:
        return client.run_on_scheduler(install)
    except Exception:
        logger.warning("Could not add our page to the Dask dashboard", exc_info=True)
        return False


def _plain(value: object) -> object:
    if isinstance(value, dict):
        return {str(name): _plain(each) for name, each in value.items()}
    return value.item() if hasattr(value, "item") else value
