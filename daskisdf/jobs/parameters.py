"""What users can set about a job, beside the settings of its electrons."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from daskisdf.errors import InputError
from daskisdf.settings import Choice, Count, Number, Points, Quantity, Switch, Text, UserModel
from daskisdf.units import BOHR, FEMTOSECOND, GPA, HARTREE

_THERMOSTAT = Choice(
    "nose-hoover",
    "nose-hoover-chain",
    "csvr",
    aliases={
        **dict.fromkeys(["nose", "nh", "nos\u00e9-hoover"], "nose-hoover"),
        **dict.fromkeys(["chain", "nhc", "nos\u00e9-hoover-chain"], "nose-hoover-chain"),
        **dict.fromkeys(["svr", "bussi", "v-rescale", "stochastic-rescaling"], "csvr"),
    },
)
_CELL_DOFREE = Choice(
    *("all", "volume", "shape", "2Dxy", "2Dshape", "x", "y", "z", "xy", "xz", "yz", "xyz"),
    *("a", "b", "c", "fixa", "fixb", "fixc", "epitaxial_ab", "epitaxial_ac", "epitaxial_bc"),
)
_Steps = Annotated[int, Count(0, 10**9)]
_Interval = Annotated[int, Count(1, 10**9)]
_Duration = Annotated[float, Quantity(dimension="duration")]
_Timestep = Annotated[float, Quantity(most=50 * FEMTOSECOND, dimension="time")]
_MAX_TIME = 'Stop at a checkpoint after this much wall-clock time, such as "11.5 h".'
_CHECKPOINTS = (
    "Steps between checkpoints. Default: as often as keeps them under 4% of the run's time."
)


class JobParameters(UserModel):
    """What every job takes. `max_time` is in seconds."""

    store: Annotated[str, Text()] | None = Field(
        None, description="The Zarr store for results and checkpoints, such as run.zarr."
    )
    overwrite: Annotated[bool, Switch()] = Field(
        False, description="Replace the store if it exists."
    )
    max_time: _Duration | None = Field(None, description=_MAX_TIME)

    @model_validator(mode="after")
    def _check_store(self) -> Self:
        for name in ("max_time", "checkpoint_interval"):
            if getattr(self, name, None) is not None and self.store is None:
                raise InputError(f"{name} needs a store for the checkpoint, such as run.zarr.")
        return self

    def explicit(self) -> Self:
        """With the defaults written out that depend on other values."""
        return self


class ScfParameters(JobParameters):
    """One self-consistent calculation."""

    extra_kpoints: Annotated[tuple[tuple[float, ...], ...], Points()] | None = Field(
        None,
        description="k-points of weight zero, whose eigenvalues are computed after the SCF: "
        "three fractions of the reciprocal vectors for each.",
    )


class RelaxParameters(JobParameters):
    """A relaxation. `fmax` is in Ha/bohr; `pressure` and `smax` are in Ha/bohr^3."""

    foreign_names: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(["nstep", "nsw", "max_steps"], "steps"),
        **dict.fromkeys(["forc_conv_thr", "ediffg"], "fmax"),
        **dict.fromkeys(["ion_dynamics", "ibrion"], "optimizer"),
        **dict.fromkeys(["isif", "vc_relax"], "relax_cell"),
        **dict.fromkeys(["press", "pstress", "scalar_pressure"], "pressure"),
        **dict.fromkeys(["press_conv_thr"], "smax"),
    }

    steps: _Steps = Field(200, description="The most steps of the optimiser.")
    fmax: Annotated[float, Quantity(most=10, dimension="force")] = Field(
        0.02 * BOHR / HARTREE, description="Stop when the force on every atom is below this."
    )
    optimizer: Annotated[str, Choice("bfgs", "lbfgs", "fire", aliases={"l-bfgs": "lbfgs"})] = Field(
        "bfgs", description="The optimiser, from ASE."
    )
    semilocal_steps: _Steps = Field(
        50,
        description="The most steps on the corrected semilocal surface between two steps of a "
        "hybrid. With 0 the optimiser works on the hybrid itself.",
    )
    relax_cell: Annotated[bool, Switch()] = Field(False, description="Relax the cell too.")
    pressure: Annotated[float, Quantity(-1e4 * GPA, 1e5 * GPA, dimension="pressure")] = Field(
        0.0, description="The pressure at which the cell is relaxed."
    )
    smax: Annotated[float, Quantity(most=100 * GPA, dimension="pressure")] = Field(
        0.05 * GPA,
        description="The cell is relaxed when no stress beyond the pressure is above this.",
    )
    cell_dofree: Annotated[str, _CELL_DOFREE] = Field(
        "all", description="How the cell may change, in the words of pw.x."
    )
    keep_lattice: Annotated[bool, Switch()] = Field(
        False, description="Keep the cell's Bravais lattice, even if the atoms have less symmetry."
    )
    checkpoint_interval: _Interval | None = Field(None, description=_CHECKPOINTS)

    @model_validator(mode="after")
    def _check_cell(self) -> Self:
        for name in ("pressure", "cell_dofree", "keep_lattice"):
            if not self.relax_cell and getattr(self, name) != type(self).model_fields[name].default:
                raise InputError(f"{name} has no effect without relax_cell.")
        return self


class MdParameters(JobParameters):
    """Molecular dynamics. Times and the thermostat's mass are in atomic units."""

    foreign_names: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(["nstep", "nsw"], "steps"),
        **dict.fromkeys(["dt", "potim"], "timestep"),
        **dict.fromkeys(["tempw", "tebeg", "temperature_k"], "temperature"),
        **dict.fromkeys(["ion_temperature", "mdalgo"], "thermostat"),
        **dict.fromkeys(["tau", "taut", "tdamp", "nraise"], "thermostat_time"),
        **dict.fromkeys(["smass"], "thermostat_mass"),
        **dict.fromkeys(["iprint", "nblock", "loginterval"], "output_interval"),
        **dict.fromkeys(["press", "pstress"], "pressure"),
        **dict.fromkeys(["taup", "pdamp", "pmass", "wmass"], "barostat_time"),
    }

    steps: _Steps = Field(description="The number of time steps.")
    timestep: _Timestep = Field(
        FEMTOSECOND, description='The time step, such as "1 fs"; with mts, the short one.'
    )
    temperature: Annotated[float, Quantity(0, 1e7, dimension="temperature")] | None = Field(
        None, description="Temperature of the thermostat and of random initial velocities."
    )
    velocities: Annotated[str, Choice("auto", "file", "random")] = Field(
        "auto",
        description="Initial velocities; auto takes the file's if it has any, "
        "else random ones at the temperature.",
    )
    ensemble: Annotated[str, Choice("nve", "nvt", "npt")] = Field(
        "nve", description="Constant energy, constant temperature, or that and constant pressure."
    )
    thermostat: Annotated[str, _THERMOSTAT] | None = Field(
        None,
        description="The thermostat of nvt and npt; csvr is stochastic velocity rescaling. "
        "Default: nose-hoover-chain.",
    )
    thermostat_time: Annotated[float, Quantity(dimension="time")] | None = Field(
        None, description="Time constant of the thermostat. Default: 50 fs."
    )
    thermostat_mass: Annotated[float, Number()] | None = Field(
        None, description="Nose-Hoover mass in atomic units, in place of thermostat_time."
    )
    chain_length: Annotated[int, Count(1, 100)] | None = Field(
        None, description="Thermostats in the Nose-Hoover chain. Default: 3."
    )
    pressure: Annotated[float, Quantity(-1e4 * GPA, 1e5 * GPA, dimension="pressure")] | None = (
        Field(None, description="The pressure of npt. Default: 0 GPa.")
    )
    barostat: Annotated[str, Choice("isotropic", "flexible")] | None = Field(
        None,
        description="Whether npt scales the cell or also changes its shape. Default: isotropic.",
    )
    barostat_time: Annotated[float, Quantity(dimension="time")] | None = Field(
        None, description="Time constant of the barostat. Default: 1000 fs."
    )
    dipole: Annotated[bool, Switch()] = Field(
        False, description="Store the Berry-phase dipole, for an infrared spectrum."
    )
    mts: Annotated[int, Count(1, 100)] = Field(
        1, description="Multiple time steps: PBE forces at each step, hybrid ones at every Nth."
    )
    output_interval: _Interval = Field(1, description="Steps between stored frames.")
    checkpoint_interval: _Interval | None = Field(None, description=_CHECKPOINTS)

    @model_validator(mode="after")
    def _check_ensemble(self) -> Self:
        if self.ensemble == "nve":
            for name in ("thermostat", "thermostat_time", "thermostat_mass", "chain_length"):
                if getattr(self, name) is not None:
                    raise InputError(f'{name} has no effect without ensemble = "nvt".')
        elif not self.temperature:
            raise InputError(f"The {self.ensemble} ensemble needs a temperature above 0 K.")
        for name in ("pressure", "barostat", "barostat_time"):
            if self.ensemble != "npt" and getattr(self, name) is not None:
                raise InputError(f'{name} has no effect without ensemble = "npt".')
        if self.velocities == "random" and self.temperature is None:
            raise InputError("Random velocities need a temperature.")
        return self

    @model_validator(mode="after")
    def _check_thermostat(self) -> Self:
        if self.thermostat_mass is not None and self.thermostat_time is not None:
            raise InputError("thermostat_mass and thermostat_time set the same thing. Keep one.")
        if self.thermostat_mass is not None and self.thermostat == "csvr":
            raise InputError("The csvr thermostat has no mass. Set thermostat_time instead.")
        if self.chain_length is not None and self.thermostat in ("nose-hoover", "csvr"):
            raise InputError('chain_length needs thermostat = "nose-hoover-chain".')
        return self

    def explicit(self) -> Self:
        """With the ensemble's defaults written out, so that no later release changes them."""
        if self.ensemble == "nve":
            return self
        thermostat = self.thermostat or "nose-hoover-chain"
        time = self.thermostat_time or 50 * FEMTOSECOND
        barostat = {
            "pressure": self.pressure or 0.0,
            "barostat": self.barostat or "isotropic",
            "barostat_time": self.barostat_time or 1000 * FEMTOSECOND,
        }
        return self.replace(
            **(barostat if self.ensemble == "npt" else {}),
            thermostat=thermostat,
            thermostat_time=None if self.thermostat_mass else time,
            chain_length=(self.chain_length or 3) if thermostat == "nose-hoover-chain" else None,
        )


class ResumeParameters(UserModel):
    """What may differ when a stored job goes on."""

    steps: _Steps | None = Field(
        None, description="A new total number of steps, counted from the start of the run."
    )
    max_time: _Duration | None = Field(None, description=_MAX_TIME)
    checkpoint_interval: _Interval | None = Field(
        None, description="Steps between checkpoints. Default: as before."
    )
    max_iterations: Annotated[int, Count(1, 10**6)] | None = Field(
        None, description="The most density iterations of one SCF. Default: as before."
    )
    timestep: _Timestep | None = Field(
        None, description="The time step from the checkpoint on. Default: as before."
    )
    threads: Annotated[int, Count(1, 4096)] | None = Field(
        None, description="Threads of a run in this process. Default: the cores granted."
    )


PARAMETERS: Mapping[str, type[JobParameters]] = {
    "scf": ScfParameters,
    "relax": RelaxParameters,
    "md": MdParameters,
}
