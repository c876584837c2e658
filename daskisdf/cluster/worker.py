"""The Dask worker that we start, on this machine or in a queue's job."""

import ctypes
import platform
from typing import Any

import distributed.comm.utils
from distributed import Worker
from distributed.comm import get_address_host
from distributed.utils import get_ip

from daskisdf.cluster.options import WORKER

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # of malloc.h


class TunedWorker(Worker):
    """A worker for chains of short tasks. It listens only on the address facing the scheduler."""

    def __init__(self, scheduler_ip: str, **options: Any) -> None:
        if not (options.get("host") or options.get("interface")):
            options["host"] = get_ip(get_address_host(scheduler_ip))
        super().__init__(scheduler_ip, **options)
        self.batched_stream.interval = 0
        # Else every message is measured to see if a thread should pack it. Ours need no packing.
        distributed.comm.utils.OFFLOAD_THRESHOLD = False
        if platform.libc_ver()[0] == "glibc":
            ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, WORKER.mmap_threshold)
            ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, WORKER.trim_threshold)
