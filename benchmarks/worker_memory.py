"""One SCF on local workers with little memory: does it end, and does every worker survive?

python -m benchmarks.worker_memory si216 --workers 4 --memory "1.5 GB"
"""

import argparse
import json
import math
import os
import resource
import sys
import time
from functools import partial

from dask.utils import parse_bytes

from benchmarks.cases import CASES
from daskisdf.cluster.local import local_cluster
from daskisdf.io.atoms import structure_of
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.settings import Settings

say = partial(print, file=sys.stderr, flush=True)


def usage(dask_worker):
    metrics = dask_worker.digests_total.items()
    written = sum(value for key, value in metrics if key[-2:] == ("disk-write", "bytes"))
    return {"peak_GB": peak_bytes() / 1e9, "spilled_GB": written / 1e9}


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def show(progress):
    say(f"{progress.stage} {progress.iteration}: {progress.free_energy:.8f} Ha")


def measure(case, workers, memory):
    structure = structure_of(case.atoms())
    with local_cluster(workers, say, parse_bytes(memory)) as cluster:
        cluster.open()
        began, before = time.monotonic(), set(cluster.client.run(os.getpid).values())
        engine = BornOppenheimer(
            structure, Settings(**case.settings, exchange="isdf"), observer=show
        )
        result = engine.evaluate(structure.positions)
        return {
            "free_energy_Ha": result.free_energy,
            "seconds": time.monotonic() - began,
            "points": result.exchange.points,
            "exchange_grid": result.exchange.grid,
            "single_precision_theta_GB": 4e-9
            * result.exchange.points
            * math.prod(result.exchange.grid),
            "limit": memory,
            "killed": len(before - set(cluster.client.run(os.getpid).values())),
            "workers": list(cluster.client.run(usage).values()),
            "driver_peak_GB": peak_bytes() / 1e9,
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--memory", default="1.5 GB", help="the limit of each worker")
    options = parser.parse_args()
    found = measure(CASES[options.case], options.workers, options.memory)
    print(json.dumps(found, indent=2))
    sys.exit(bool(found["killed"]))


if __name__ == "__main__":
    main()
