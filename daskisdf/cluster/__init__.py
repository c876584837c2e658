"""Where a run's graphs execute: threads, local processes, a running scheduler or a batch queue.

Importing this package loads none of distributed, bokeh or dask-jobqueue.
"""

from daskisdf.cluster.dashboard import dashboard_observer
from daskisdf.cluster.losses import lost_work
from daskisdf.cluster.sharing import require_shared
from daskisdf.cluster.start import connect
from daskisdf.cluster.workers import await_workers
from daskisdf.parallel.workers import active_client

__all__ = [
    "active_client",
    "await_workers",
    "connect",
    "dashboard_observer",
    "lost_work",
    "require_shared",
]
