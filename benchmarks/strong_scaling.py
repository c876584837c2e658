"""Time one SCF iteration of silicon on more and more cores, beside the model's prediction.

python -m benchmarks.strong_scaling --threads 8 16 32 64
python -m benchmarks.strong_scaling --workers 2 4 8
python -m benchmarks.strong_scaling --atoms 1000 --cluster two-nodes.toml four-nodes.toml
"""

import argparse
from typing import Any

from benchmarks.iteration import timed
from benchmarks.markdown import line
from benchmarks.scaling import predict
from benchmarks.supercell import repeat_for
from daskisdf.cluster.description import Description
from daskisdf.errors import InputError
from daskisdf.io.tables import read_table
from daskisdf.parallel.workers import using_threads

_TITLES = ["Where", "Measured, s", "Speed-up", "Predicted, s", "Speed-up"]


def compared(atoms: int, threads: int | None = None, **cluster: Any) -> dict[str, Any]:
    """The real iteration on `threads` or on `connect(**cluster)`, with what was `predicted`."""
    with using_threads(threads):
        real = {"threads": threads} | timed(repeat_for(atoms), **cluster)
    return real | {"predicted": predict(atoms, real.get("workers"), real["threads"])}


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.strong_scaling",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--atoms", type=int, default=216, help="8 n^3 (216)")
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--threads", type=int, nargs="+", help="of this process")
    add("--workers", type=int, nargs="+", help="processes on this machine, of one thread each")
    add("--cluster", nargs="+", help="cluster files, one for each size")
    given = parser.parse_args()
    try:
        repeat_for(given.atoms)
        places = [{"cluster": read_table(path, Description)} for path in given.cluster or ()]
    except (InputError, ValueError) as error:
        parser.error(str(error))
    if min(given.threads or given.workers or [1]) < 1:
        parser.error("--threads and --workers must be 1 or more")
    places += [{kind: n} for kind in ("threads", "workers") for n in getattr(given, kind) or ()]
    print(line(_TITLES), line(["---"] * len(_TITLES)), sep="\n", flush=True)
    first = None
    for place in places:
        try:
            run = compared(given.atoms, **place)
        except InputError as error:
            parser.exit(2, f"{error}\n")
        seconds = run["seconds"], run["predicted"]["seconds"]
        first = first or seconds
        cells = [f"{run['workers']} x " if "workers" in run else ""]
        cells[0] += f"{run['threads']} threads"
        for now, then in zip(seconds, first, strict=True):
            cells += [f"{now:.2f}", f"{then / now:.2f}"]
        print(line(cells), flush=True)


if __name__ == "__main__":
    main()
