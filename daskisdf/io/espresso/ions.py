"""From a pw.x input to the job and its parameters."""

from collections.abc import Mapping
from typing import Any

from daskisdf.io.espresso.cell import read_cell_parameters
from daskisdf.io.espresso.structure import RYDBERG_TIME
from daskisdf.io.espresso.syntax import PwInput
from daskisdf.settings import Switch

_STEPS = 50
_TIME_STEP = 20.0  # in pw.x's unit
_FORCE_THRESHOLD = 1e-3  # Ry/bohr
_OPTIMIZERS = {"bfgs": "bfgs", "damp": "fire", "fire": "fire"}


def check_start(found: PwInput) -> list[str]:
    """Notes on where pw.x would start. Positions that it would take from a file are refused."""
    source = found.get("ion_positions")
    if source and source.word not in ("default", "from_input"):
        raise source.refusal(
            "pw.x's saved runs cannot be read. Put their positions in the input and remove it."
        )
    restarts = found.word("restart_mode", "from_scratch") != "from_scratch"
    if restarts and not (source and source.word == "from_input"):
        return [
            "With restart_mode, pw.x takes the positions of its saved run; these are the input's."
        ]
    if found.integer("nstep", 1) == 0:
        return [
            "With nstep = 0 pw.x only checks the input, as 'daskisdf check' does; a run goes on."
        ]
    return []


def read_command(found: PwInput) -> str:
    entry = found.get("calculation")
    if entry and entry.word == "vc-md":
        raise entry.refusal(
            "pw.x's dynamics of the cell is not followed. For constant pressure, run this file "
            "with: daskisdf md FILE --ensemble npt --temperature T --pressure P --steps N"
        )
    if entry and entry.word in ("nscf", "bands"):
        raise entry.refusal(
            "It needs pw.x's saved run. Run the scf input with --store, then 'daskisdf bands "
            "STORE'; or run this one self-consistently with 'daskisdf scf FILE'."
        )
    if entry and entry.word not in ("scf", "relax", "vc-relax", "md"):
        raise entry.refusal("Use 'scf', 'relax', 'vc-relax' or 'md'.")
    return entry.word.removeprefix("vc-") if entry else "scf"


def read_parameters(found: PwInput, command: str, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """User values for the job's parameters."""
    if command == "scf":
        return {}
    restart = found.get("restart_mode")
    if restart and restart.word != "from_scratch":
        raise restart.refusal(
            "pw.x's saved runs cannot be read. Put the last positions in the input and remove "
            "it; 'daskisdf resume' continues a run of daskisdf."
        )
    values: dict[str, Any] = {"steps": found.integer("nstep", _STEPS)}
    if seconds := found.number("max_seconds", 0):
        values["max_time"] = f"{seconds!r} s"
    if command == "md":
        return values | _dynamics(found, overrides)
    if (asked := overrides.get("relax_cell")) is None:
        asked = found.word("calculation", "") == "vc-relax"
    if Switch().read(asked, "relax_cell"):
        values |= read_cell_parameters(found, overrides)
    return values | _relax(found)


def _relax(found: PwInput) -> dict[str, Any]:
    entry = found.get("ion_dynamics")
    if entry and entry.word not in _OPTIMIZERS:
        raise entry.refusal("A relaxation takes 'bfgs', 'damp' or 'fire'.")
    return {
        "fmax": f"{found.number('forc_conv_thr', _FORCE_THRESHOLD)!r} Ry/bohr",
        "optimizer": _OPTIMIZERS[found.word("ion_dynamics", "bfgs")],
    }


def _dynamics(found: PwInput, overrides: Mapping[str, Any]) -> dict[str, Any]:
    entry = found.get("ion_dynamics")
    if entry and entry.word not in ("verlet", "velocity-verlet", "beeman"):
        raise entry.refusal("Dynamics takes 'verlet'.")
    step = found.number("dt", _TIME_STEP) * RYDBERG_TIME
    values: dict[str, Any] = {"timestep": f"{step!r} au", "ensemble": "nve"}
    control = found.get("ion_temperature")
    kind = control.word.replace("-", "_").replace(" ", "_") if control else "not_controlled"
    if control is None or kind == "not_controlled":  # pw.x starts from rest, whatever tempw is
        return values
    values["temperature"] = found.number("tempw", 300)
    if kind == "initial" or str(overrides.get("ensemble")).lower() == "nve":
        return values
    values["ensemble"] = "nvt"
    if "thermostat" in overrides:
        return values
    if kind == "svr":
        time = {"thermostat_time": f"{found.integer('nraise', 1) * step!r} au"}
        return values | {"thermostat": "csvr"} | ({} if "thermostat_mass" in overrides else time)
    raise control.refusal(
        "Use 'svr', which is 'berendsen' with the right fluctuations, or choose one with "
        "--thermostat (nose-hoover, nose-hoover-chain, csvr)."
    )
