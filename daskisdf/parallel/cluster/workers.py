"""The active cluster's workers."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Client


def active_client() -> Client | None:
    """The Client that graphs run on, or None for threads."""
    # Nobody has a Client before importing distributed, and the import takes half a second.
    if "distributed" not in sys.modules:
        return None
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


def await_workers() -> None:
    """Return once the active cluster has a worker."""
    if client := active_client():
        client.wait_for_workers(1, timeout=600)
