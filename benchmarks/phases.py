"""Where the time of one SCF goes, by phase and by the names of Dask's tasks."""

import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import dask
from dask.task_spec import Task
from dask.utils import key_split

from benchmarks.cases import CASES
from benchmarks.markdown import table
from daskisdf.io.atoms import structure_of
from daskisdf.parallel.workers import own_cores
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.settings import Settings

_SMALL_SHARE = 0.01


class _Stopwatch:
    """Makes tasks that add their processor time to their label's."""

    def __init__(self) -> None:
        self.tasks: Counter[str] = Counter()
        self.seconds: Counter[str] = Counter()
        self._lock = threading.Lock()

    def task(self, key: Any, kernel: Callable[..., Any], *references: Any) -> Task:
        def timed(*arguments: Any) -> Any:
            start = time.thread_time()
            result = kernel(*arguments)
            seconds, label = time.thread_time() - start, key_split(key)
            with self._lock:
                self.tasks[label] += 1
                self.seconds[label] += seconds
            return result

        return Task(key, timed, *references)


def profile(name: str) -> dict[str, Any]:
    case, watch = CASES[name], _Stopwatch()
    structure = structure_of(case.atoms())
    # With a chunk for each core, no kernel hands work to other threads.
    with dask.config.set({"daskisdf.lanes": own_cores()}):
        engine = BornOppenheimer(structure, Settings.parse(case.settings))
        wall, cpu = time.perf_counter(), time.process_time()
        with patch("daskisdf.parallel.graph.Task", watch.task):
            result = engine.evaluate(structure.positions)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    by_phase = Counter(result.seconds).most_common()
    text = (
        f"The SCF takes {wall:.1f} s ({cpu:.1f} core-seconds) for {result.iterations} iterations "
        f"and {result.exchange_builds} exchange builds: "
        + ", ".join(f"{phase} {seconds:.1f} s" for phase, seconds in by_phase)
    )
    return {"table": f"{text}.\n\n{table('Tasks | Number | Core-seconds', _rows(watch, cpu))}"}


def _rows(watch: _Stopwatch, cpu: float) -> list[list[str]]:
    large = [label for label, spent in watch.seconds.most_common() if spent > _SMALL_SHARE * cpu]
    groups = {f"`{label}`": [label] for label in large}
    groups |= {"the other tasks": watch.tasks.keys() - large, "all tasks": watch.tasks.keys()}
    rows = []
    for title, labels in groups.items():
        tasks, spent = (sum(each[x] for x in labels) for each in (watch.tasks, watch.seconds))
        rows.append([title, str(tasks), f"{spent:.2f}"])
    return [*rows, ["the driver and Dask's scheduler", "", f"{cpu - watch.seconds.total():.2f}"]]
