"""Where a run's graphs execute: threads, local processes, a running scheduler or a batch queue.

A run on threads imports this package too, so distributed, dask-jobqueue and bokeh are imported
only where they are first needed.
"""

from daskisdf.cluster.dashboard import dashboard_observer
from daskisdf.cluster.losses import lost_work
from daskisdf.cluster.sharing import require_shared
from daskisdf.cluster.start import await_workers, connect
from daskisdf.parallel.workers import active_client

__all__ = [
    "active_client",
    "await_workers",
    "connect",
    "dashboard_observer",
    "lost_work",
    "require_shared",
]
