"""Progress while a job runs: plain lines, and on a terminal a bar below them."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from daskisdf.cli.tally import Tally
from daskisdf.cli.terminal import Terminal
from daskisdf.progress import ScfProgress, StepProgress
from daskisdf.units import BOHR, FEMTOSECOND, GPA, HARTREE

# Column titles and the format of their values.
_SCF = {
    "iteration": "9d",
    "stage": ">8",
    "exchange builds": "15d",
    "free energy/Ha": "17.9f",
    "error/(Ha/atom)": "15.1e",
    "wall/s": "8.1f",
}
_RELAX = {"step": "6d", "free energy/eV": "16.6f", "largest force/(eV/A)": "20.5f"}
_MD = {
    "step": "6d",
    "time/fs": "9.2f",
    "potential/eV": "15.6f",
    "conserved/eV": "15.6f",
    "T/K": "8.1f",
}
# To fit 80 columns, the time and two decimals make room for the cell.
_NPT = {"step": "6d", "potential/eV": "13.4f", "conserved/eV": "13.4f", "T/K": "8.1f"}
_CELL = {"P/GPa": "8.3f", "V/A^3": "9.2f"}
_COST = {"builds": "6d", "wall/s": "8.1f"}


class Live:
    """An observer. It also adds up the steps, for the summary."""

    def __init__(self, terminal: Terminal, kind: str) -> None:
        self.tally = Tally()
        self._terminal = terminal
        self._kind = kind
        self._columns: dict[str, str] = {}
        self._update_bar: Callable[..., None] = lambda **_: None

    def __call__(self, progress: ScfProgress | StepProgress) -> None:
        if isinstance(progress, ScfProgress):
            self._iteration(progress)
        else:
            self._step(progress)

    @contextmanager
    def bar(self) -> Iterator[None]:
        terminal = self._terminal
        if terminal.quiet or not terminal.stderr.isatty():
            yield
            return
        from rich import progress as rich
        from rich.console import Console

        console = Console(file=terminal.stderr, markup=False, highlight=False, emoji=False)
        steps = [rich.BarColumn(24), rich.MofNCompleteColumn(), rich.TimeRemainingColumn()]
        bar = rich.Progress(
            rich.SpinnerColumn(),
            rich.TimeElapsedColumn(),
            *(steps if self._kind == "md" else []),
            rich.TextColumn("{task.description}", markup=False),
            console=console,
            transient=True,
            refresh_per_second=4,
            speed_estimate_period=3600,
            redirect_stdout=False,
        )
        task = bar.add_task("starting", total=None)
        self._update_bar = lambda **changes: bar.update(task, **changes)
        terminal.printer = lambda text: console.print(text, soft_wrap=True)
        try:
            with bar:
                yield
        finally:
            terminal.printer = None

    def _iteration(self, now: ScfProgress) -> None:
        self._update_bar(
            description=f"{now.stage} {now.iteration}: error {now.error:.0e}, "
            f"aim {now.tolerance:.0e}"
        )
        # After the first step a line for each iteration would bury the lines of the steps.
        if self._terminal.verbose or not self.tally.steps:
            self._row(
                _SCF, now.iteration, now.stage, now.exchange_builds, now.free_energy, now.error
            )

    def _step(self, now: StepProgress) -> None:
        self.tally.add(now)
        energy, builds = now.potential_energy * HARTREE, now.exchange_builds
        cell = [(now.pressure or 0.0) / GPA, now.volume * BOHR**3] if now.volume else []
        state = [energy, now.conserved_energy * HARTREE, now.temperature]
        if self._kind != "md":
            columns, state = _RELAX, [energy, now.largest_force * HARTREE / BOHR]
        else:
            self._update_bar(completed=now.step, total=now.total_steps)
            columns, state = (_NPT, state) if cell else (_MD, [now.time / FEMTOSECOND, *state])
        self._row(columns | (_CELL if cell else {}) | _COST, now.step, *state, *cell, builds)

    def _row(self, columns: dict[str, str], *values: float | str) -> None:
        values += (self._terminal.elapsed,)
        if columns != self._columns:
            self._columns = columns
            titles = (title.rjust(_width(spec)) for title, spec in columns.items())
            self._terminal.progress("\n" + " ".join(titles))
        cells = (_cell(value, spec) for value, spec in zip(values, columns.values(), strict=True))
        self._terminal.progress(" ".join(cells))


def _width(spec: str) -> int:
    return len(format(0, spec))


def _cell(value: float | str, spec: str) -> str:
    if isinstance(value, float) and not math.isfinite(value):
        return "-".rjust(_width(spec))
    return format(value, spec)
