"""The tuned numbers of clusters. Times are in seconds and sizes in bytes."""

from dataclasses import dataclass

LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class WaitOptions:
    """How long the driver waits, and how often it says so."""

    scheduler: float = 10.0
    local_workers: float = 120.0
    foreign_workers: float = 600.0
    poll: tuple[float, float] = (0.01, 2.0)  # at first, and at most
    reminder: tuple[float, float] = (2.0, 600.0)
    # Until a task without a worker fails. Workers short of memory pause, and need time to spill.
    no_workers: float = 2.0
    paused_workers: float = 600.0
    whole_task: float = 0.25  # between two looks for signals and new workers, while frames run
    result: float = 2.0  # for the small result of such a task, before its worker is looked for
    # A network file system may take a moment to show a new file on another node.
    shared_file: tuple[float, ...] = (0.0, 0.5, 2.0)


@dataclass(frozen=True)
class PoolOptions:
    """How the worker pool treats a queue, which it shares with other users."""

    tick: float = 0.25
    query: tuple[float, float] = (0.5, 30.0)  # between two, at first and at most
    backoff: tuple[float, float] = (1.0, 600.0)  # after a failed job
    short_life: float = 60.0  # a job that ends sooner has failed
    command_timeout: float = 120.0
    log_lines: int = 12


@dataclass(frozen=True)
class WorkerOptions:
    """The workers that we start."""

    least_memory_in_job: float = 200e6
    least_memory_here: float = 300e6  # which the driver shares
    most_threads: int = 4  # they share one GIL
    most_stagger: float = 240.0
    most_handover: float = 300.0  # of the wall time, for starting and for handing the data over
    most_losses: int = 3  # that one frame may cost: one or two may be chance
    watch: float = 0.25  # between two looks at a local worker
    # Dask's default hands every freed array back to the kernel, and the next one faults it in
    # again. These are the limits of glibc's own adaptive rule, the second doubled.
    mmap_threshold: int = 32 * 2**20
    trim_threshold: int = 128 * 2**20
    # Dask samples itself up to a hundred times a second, which takes a few percent of each core.
    dask_config: tuple[tuple[str, str], ...] = (
        ("distributed.admin.tick.interval", "500ms"),
        ("distributed.admin.system-monitor.interval", "2s"),
        ("distributed.worker.profile.interval", "200ms"),
        ("distributed.worker.profile.cycle", "10s"),
        ("distributed.worker.memory.monitor-interval", "250ms"),
    )


@dataclass(frozen=True)
class DashboardOptions:
    """Our page in the Dask dashboard. The limits bound the scheduler's memory."""

    port: int = 8787
    refresh: float = 1.0
    most_runs: int = 8
    most_iterations: int = 150
    most_steps: int = 1000
    most_phases: int = 10
    averaged_steps: int = 20


WAIT, POOL, WORKER, DASHBOARD = WaitOptions(), PoolOptions(), WorkerOptions(), DashboardOptions()
