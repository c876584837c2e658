"""The tuned numbers of jobs, in atomic units."""

from dataclasses import dataclass

from daskisdf.units import DALTON, FEMTOSECOND


@dataclass(frozen=True)
class JobOptions:
    most_losses: int = 10  # of workers in a row, with no new step in between
    work_per_write: float = 25  # a write waits until the run has gone on for this times its cost
    seconds_between_frames: float = 0.5
    seconds_between_lines: float = 0.5  # of progress in a notebook, whose server limits their rate
    last_frames: int = 4  # per worker, that are labelled in the order of their size

    warning_growth: float = 2.0  # an error is reported again when it has grown by this factor
    drift_warning: float = 5e-4  # per atom: the kinetic energy of about 100 K

    explosive_gain: float = 5e-3  # per atom: that of 1000 K, far above the errors of an SCF
    leap: float = 2.0  # a move in one step that resolves no collision
    leap_gain: float = 0.1  # in the cell: a bond's energy, as one atom among many may explode
    blind_move: float = 4.0  # it can take an atom through another, so no SCF is spent on it
    drift_memory: int = 1000  # steps; an older gain is a drift, which a long run may pile up
    doubtful_share: float = 0.1  # of the gain that is an explosion: one may be beginning
    doubtful_steps: int = 10  # if it has not come after these, checkpoints go on
    long_move: float = 0.4  # in one step: eight times that of a proton at 300 K in 1 fs
    safe_timestep: float = 0.5 * FEMTOSECOND / DALTON**0.5  # times the root of the least mass
    safe_mts: int = 4  # steps of that length, to keep clear of the resonance
    blind_strain: float = 0.1  # in one step: no vibration of a cell is that fast
    barostat_steps: int = 50  # the fewest in its time constant; a crystal swings 30 times faster

    cutoff_change: float = 0.1  # of the cutoff, or 15% of the volume: beyond a liquid's fluctuation


OPTIONS = JobOptions()
