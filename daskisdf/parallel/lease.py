"""Changes to a cluster that others may share, which are undone when our client leaves."""

import asyncio
from contextlib import suppress
from typing import Any

from distributed import Client, SchedulerPlugin, WorkerPlugin
from distributed.protocol.pickle import dumps


class Lease(SchedulerPlugin):
    """A worker plugin, and a subclass's change to the scheduler, shared by clients under a name.

    The scheduler removes both once the last of those clients has gone, even if it was killed.
    """

    def __init__(self, name: str, on_workers: WorkerPlugin | None = None) -> None:
        self.name, self._on_workers = name, on_workers
        self._clients: set[str] = set()
        self._lock = asyncio.Lock()

    def take(self, client: Client) -> None:
        """Make the change for `client`. A second call replaces a plugin, unless idempotent."""
        client.run_on_scheduler(self._take, client.id)

    def apply(self, scheduler: Any) -> None:
        """Change the scheduler."""

    def undo(self, scheduler: Any) -> None:
        """Leave the scheduler as `apply` found it."""

    def remove_client(self, scheduler: Any, client: str) -> None:
        if self._clients == {client}:
            self._ending = asyncio.create_task(self._end(scheduler))
        self._clients.discard(client)

    async def _take(self, client: str, dask_scheduler: Any) -> None:
        if self.name not in dask_scheduler.plugins:
            dask_scheduler.add_plugin(self)
            self.apply(dask_scheduler)
        held = dask_scheduler.plugins[self.name]
        held._clients.add(client)
        if plugin := self._on_workers:
            async with held._lock:
                # A worker that dies at this moment needs no plugin; the others get theirs.
                with suppress(OSError):
                    await dask_scheduler.register_worker_plugin(
                        None,
                        dumps(plugin),
                        self.name,
                        idempotent=getattr(plugin, "idempotent", False),
                    )

    async def _end(self, scheduler: Any) -> None:
        async with self._lock:
            if not self._clients and self.name in scheduler.worker_plugins:
                # A worker that is closing has dropped its plugins already.
                with suppress(OSError, KeyError):
                    await scheduler.unregister_worker_plugin(None, self.name)
            if not self._clients and scheduler.plugins.get(self.name) is self:
                scheduler.remove_plugin(self.name)
                self.undo(scheduler)
