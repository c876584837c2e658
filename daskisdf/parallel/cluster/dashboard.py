"""Feed a run's progress to the scheduler."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING

from daskisdf.progress import Observer

if TYPE_CHECKING:
    from distributed import Client


def dashboard_observer(client: Client | None, title: str = "") -> Observer:
    """An observer that sends progress to the scheduler's event log."""
    if client is None:
        return lambda progress: None
    return lambda progress: client.log_event("daskisdf", {"title": title, **asdict(progress)})
