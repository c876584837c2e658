"""The Dask scheduler that we start."""

from contextlib import suppress
from typing import Any

import psutil
from distributed import Scheduler

from daskisdf.cluster.recorder import serve_on_demand


class TunedScheduler(Scheduler):
    """A scheduler for chains of short tasks. With `local_workers` they are on its machine."""

    def __init__(self, local_workers: bool, http_prefix: str = "/", **options: Any) -> None:
        options["dashboard"] = False
        super().__init__(**options, http_prefix=http_prefix)
        self._local_workers = local_workers
        self.handlers["worker_names"] = lambda: [str(name) for name in self.aliases]
        self.page_path = serve_on_demand(self, http_prefix)

    async def handle_stream(self, comm: Any, extra: Any = None) -> None:
        # Dask holds messages back for 2 to 10 ms to batch them, at each of a graph's dozen hops.
        for stream in (*self.stream_comms.values(), *self.client_comms.values()):
            stream.interval = 0
        await super().handle_stream(comm, extra)

    async def restart_workers(self, workers: Any = None, **options: Any) -> Any:
        """Dask calls this for workers that hang. Local ones have no nanny to kill them."""
        if self._local_workers:
            for address in self.workers.keys() & (self.workers if workers is None else workers):
                with suppress(psutil.NoSuchProcess):
                    psutil.Process(self.workers[address].pid).kill()
        return await super().restart_workers(workers, **options)
