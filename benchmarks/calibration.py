"""Measure this machine for the scaling model: its kernels, and Dask's costs on local workers.

python -m benchmarks.calibration
"""

import json
import time
from collections import Counter
from collections.abc import Callable
from operator import getitem
from typing import Any
from unittest.mock import patch

import dask
import numpy as np
from dask.task_spec import Task

from benchmarks import costs
from benchmarks.cases import DATA
from benchmarks.iteration import HybridIteration, timed_in
from benchmarks.overhead import watching
from benchmarks.report import machine
from benchmarks.supercell import Supercell
from daskisdf.cluster import connect
from daskisdf.parallel.execution import one_blas_thread
from daskisdf.parallel.workers import own_cores

RATES = DATA / "rates.json"
_REPEAT, _WORKERS, _MESSAGES = 3, 4, 200
_BLOCKS, _BLOCK = 12, 2**25


def kernel_rates(repeat: int = _REPEAT) -> dict[str, float]:
    """CPU seconds for a unit of each kernel's work, in a real iteration that fills the cores."""
    calls: list[tuple[str, float, float]] = []

    def task(key: Any, kernel: Callable[..., Any], *references: Any) -> Task:
        def timed(*arguments: Any) -> Any:
            start = time.thread_time()
            result = kernel(*arguments)
            seconds = time.thread_time() - start
            work = costs.cost(kernel, arguments, result).work
            calls.append((costs.rated_as(kernel, arguments), seconds, work))
            return result

        return Task(key, kernel if kernel is getitem else timed, *references)

    # With a chunk for each core, no kernel hands work to other threads.
    with dask.config.set({"daskisdf.lanes": own_cores()}), one_blas_thread():
        cell = Supercell.of(repeat)
        iteration, psi = HybridIteration(cell), cell.wavefunctions(cell.coefficients())
        with patch("daskisdf.parallel.graph.Task", task):
            iteration.build(psi)
            iteration.minimize(psi)
    seconds, work = Counter(), Counter()
    for name, spent, done in calls:
        seconds[name] += spent
        work[name] += done
    return {name: spent / work[name] for name, spent in seconds.most_common() if work[name]}


def dask_costs() -> dict[str, float]:
    """CPU seconds for a task, and at each end for a message and for a byte.

    The tasks are those of an iteration of 8 atoms, less its time on one thread.
    """

    async def chat(dask_worker: Any, other: str) -> None:
        for _ in range(_MESSAGES):
            await dask_worker.rpc(other).keys()

    coefficients = Supercell.of(1).coefficients()
    fixed = {"daskisdf.parts": _WORKERS}
    with dask.config.set(fixed, scheduler="sync"), one_blas_thread():
        cell = Supercell.of(1)
        iteration, psi = HybridIteration(cell), cell.wavefunctions(coefficients)
        start = time.process_time()
        iteration.build(psi)
        iteration.minimize(psi)
        arithmetic = time.process_time() - start
    with dask.config.set(fixed), connect(workers=_WORKERS) as client, one_blas_thread():
        _, tasks = (timed_in(Supercell.of(1), coefficients, client) for _ in range(2))
        first, second, *_ = client.nthreads()
        with watching(client) as messages:
            client.run(chat, other=second, workers=[first])
        moves = []
        for size in 1, _BLOCK:
            blocks = client.scatter([np.ones(size, np.uint8)] * _BLOCKS, [first], hash=False)
            with watching(client) as seen:
                client.gather([client.submit(len, each, workers=[second]) for each in blocks])
            moves.append(seen["worker_seconds"])
    tasks["worker_seconds"] -= arithmetic
    found = {x: tasks[f"{x}_seconds"] / tasks["tasks"] for x in ("scheduler", "driver", "worker")}
    return found | {
        "message": messages["worker_seconds"] / _MESSAGES / 2,
        "byte": (moves[1] - moves[0]) / (_BLOCKS * _BLOCK) / 2,
    }


if __name__ == "__main__":
    rates = {"machine": machine(), "dask": dask_costs(), "kernels": kernel_rates()}
    RATES.write_text(json.dumps(rates, indent=1) + "\n")
    print(RATES.read_text())
