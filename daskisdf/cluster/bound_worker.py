"""The worker that runs in a queue's job."""

from typing import Any

from distributed import Worker
from distributed.comm import get_address_host
from distributed.utils import get_ip


class BoundWorker(Worker):
    """Listens only on the address that faces the scheduler. Dask's own listens on all."""

    def __init__(self, scheduler_ip: str, **options: Any) -> None:
        if not (options.get("host") or options.get("interface")):
            options["host"] = get_ip(get_address_host(scheduler_ip))
        super().__init__(scheduler_ip, **options)
