"""Where a run's graphs execute: threads, local processes, a running scheduler or a batch queue.

Importing this package loads none of distributed, bokeh or dask-jobqueue.
"""

from daskisdf.parallel.cluster.dashboard import dashboard_observer
from daskisdf.parallel.cluster.losses import lost_work
from daskisdf.parallel.cluster.sharing import require_shared
from daskisdf.parallel.cluster.start import connect
from daskisdf.parallel.cluster.workers import await_workers
from daskisdf.parallel.workers import active_client

__all__ = [
    "active_client",
    "await_workers",
    "connect",
    "dashboard_observer",
    "lost_work",
    "require_shared",
]
