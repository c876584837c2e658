"""Where the time of one SCF goes, beside the least that this machine's rates allow."""

import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from operator import attrgetter, getitem
from typing import Any
from unittest.mock import patch

from dask.task_spec import Task
from dask.utils import key_split

from benchmarks import costs
from benchmarks.cases import CASES
from benchmarks.markdown import table
from benchmarks.rates import measure_rates
from daskisdf.io.atoms import structure_of
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.settings import Settings

_SMALL_SHARE = 0.01
_NAMES = {"gemm": "GEMM", "fft": "FFT", "eigh": "eigh", "memory": "memory"}


class _Stopwatch:
    """Makes tasks that add their processor time, and their least time, to their label's."""

    def __init__(self, rates: dict[str, float]) -> None:
        self.tasks: Counter[str] = Counter()
        self.seconds: Counter[str] = Counter()
        self.least: dict[str, Counter[str]] = defaultdict(Counter)
        self._rates, self._lock = rates, threading.Lock()

    def task(self, key: Any, kernel: Callable[..., Any], *references: Any) -> Task:
        def timed(*arguments: Any) -> Any:
            start = time.thread_time()
            result = kernel(*arguments)
            seconds, label = time.thread_time() - start, key_split(key)
            work, written = costs.cost(kernel, list(arguments))[0], costs.bytes_of(result)
            read = written if label.startswith("to-") else costs.bytes_of(arguments)
            copies = kernel is not getitem and not isinstance(kernel, attrgetter)
            with self._lock:
                self.tasks[label] += 1
                self.seconds[label] += seconds
                self.least[label]["memory"] += copies * (read + written) / self._rates["memory"]
                for kind, operations in work.items():
                    self.least[label][kind[:-2]] += operations / self._rates[kind]
            return result

        return Task(key, timed, *references)


def profile(name: str) -> dict[str, Any]:
    rates, case = measure_rates(), CASES[name]
    structure, watch = structure_of(case.atoms()), _Stopwatch(rates)
    engine = BornOppenheimer(structure, Settings.parse(case.settings))
    wall, cpu = time.perf_counter(), time.process_time()
    with patch("daskisdf.parallel.graph.Task", watch.task):
        result = engine.evaluate(structure.positions)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    rate = {kind: f"{value / 1e9:.0f}" for kind, value in rates.items()}
    by_phase = Counter(result.seconds).most_common()
    text = (
        f"One core does {rate['gemm32']} GFLOP/s in single-precision GEMM and {rate['gemm64']} in "
        f"double, {rate['fft32']} and {rate['fft64']} in a 60^3 FFT, {rate['eigh32']} and "
        f"{rate['eigh64']} in an eigenproblem, and copies {rate['memory']} GB/s.\n"
        f"The SCF takes {wall:.1f} s ({cpu:.1f} core-seconds) for {result.iterations} iterations "
        f"and {result.exchange_builds} exchange builds: "
        + ", ".join(f"{phase} {seconds:.1f} s" for phase, seconds in by_phase)
    )
    titles = "Tasks | In an iteration | Core-seconds | Limit | Set mostly by"
    rows = _rows(watch, cpu, result.iterations)
    return {"rates": rates, "table": f"{text}.\n\n{table(titles, rows)}"}


def _rows(watch: _Stopwatch, cpu: float, iterations: int) -> list[list[str]]:
    large = [label for label, spent in watch.seconds.most_common() if spent > _SMALL_SHARE * cpu]
    groups = {f"`{label}`": [label] for label in large}
    groups |= {"the other tasks": watch.tasks.keys() - large, "all tasks": watch.tasks.keys()}
    rows = []
    for title, labels in groups.items():
        least = sum((watch.least[label] for label in labels), Counter())
        tasks = sum(watch.tasks[label] for label in labels) / iterations
        spent = sum(watch.seconds[label] for label in labels)
        counted = least.total() > least["memory"] or least.total() > spent / 10
        limit = [f"{least.total():.2f}", _NAMES[least.most_common()[0][0]]] if counted else ["", ""]
        rows.append([title, f"{tasks:.0f}", f"{spent:.2f}", *limit])
    outside = cpu - watch.seconds.total()
    return [*rows, ["the driver and Dask's scheduler", "", f"{outside:.2f}", "", ""]]
