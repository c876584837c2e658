"""The time and peak memory of a whole process with all its children, and what it computed."""

import os
import subprocess
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

_SAMPLING_SECONDS = 0.25


@dataclass(frozen=True)
class Ended:
    """A process that is not `finished` was stopped at its time limit."""

    seconds: float
    cpu_seconds: float
    peak_bytes: int
    finished: bool
    stdout: str
    stderr: str


@dataclass(frozen=True)
class Run:
    """In Hartree atomic units. For dynamics `seconds` is the mean of the warm steps."""

    seconds: float
    peak_bytes: int
    finished: bool = True
    energy: float | None = None
    forces: list[list[float]] | None = None
    details: dict[str, Any] = field(default_factory=dict)


def measure(
    command: Sequence[str],
    folder: Path,
    environment: Mapping[str, str] | None = None,
    limit: float | None = None,
) -> Ended:
    """Run `command` in `folder`. The memory is the sum of every process's own peak."""
    out, err = folder / "stdout", folder / "stderr"
    peaks: dict[int, int] = {}
    ended, stopped = threading.Event(), threading.Event()

    def watch() -> None:
        while not ended.wait(_SAMPLING_SECONDS):
            peaks.update(_peaks(process.pid))
            if limit and time.perf_counter() - start > limit and not stopped.is_set():
                stopped.set()
                process.terminate()

    with out.open("w") as stdout, err.open("w") as stderr:
        start = time.perf_counter()
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=os.environ | dict(environment or {}),
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
        )
        threading.Thread(target=watch, daemon=True).start()
        try:
            _, status, usage = os.wait4(process.pid, 0)
        except BaseException:
            process.terminate()
            raise
        finally:
            seconds = time.perf_counter() - start
            ended.set()
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode and not stopped.is_set():
        last_words = (out.read_text()[-1500:] + err.read_text()[-1500:]).strip()
        raise RuntimeError(f"{' '.join(command)} ended with {process.returncode}:\n{last_words}")
    # The kernel's figure sees a peak after the last sample, but starts at this process's size.
    final = usage.ru_maxrss * 1024
    peak = max(sum(peaks.values()), final if final > own_peak(os.getpid()) else 0)
    cpu = usage.ru_utime + usage.ru_stime
    return Ended(seconds, cpu, peak, not stopped.is_set(), out.read_text(), err.read_text())


def _peaks(root: int) -> dict[int, int]:
    with suppress(psutil.Error):
        family = [root, *(child.pid for child in psutil.Process(root).children(recursive=True))]
        return {pid: peak for pid in family if (peak := own_peak(pid))}
    return {}


def own_peak(pid: int) -> int:
    with suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return 0
