"""From a pw.x input to settings that give the same energy: pw.x's defaults, not ours."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from daskisdf.errors import InputError
from daskisdf.io.espresso.kpoints import Sampling
from daskisdf.io.espresso.mesh import read_meshes, symmetric_grid
from daskisdf.io.espresso.potentials import find_files, functional_of, load, our_functional
from daskisdf.io.espresso.structure import moments_are_shares, outer_electrons
from daskisdf.io.espresso.symmetry import Usage
from daskisdf.io.espresso.syntax import PwInput
from daskisdf.settings import Settings

_SCREENING = 0.106  # 1/bohr
_D2_SCALE = 0.75  # for every functional
_EXCHANGE_LOOPS = 5  # pw.x counts electron_maxstep anew for each exchange build
_D2_NAMES = ("grimme-d2", "Grimme-D2", "DFT-D", "dft-d")  # pw.x knows no other, nor another case
# In Ry/atom: what gives a relaxation good forces, what is worth a note, and the setting's limit.
_FOR_FORCES, _LOOSE, _LOOSEST = 1e-8, 1e-3, 2.0
_GYGI_BALDERESCHI = ("gygi-baldereschi", "gygi-bald", "g-b", "gb")


def read_settings(
    found: PwInput,
    atoms: Atoms,
    sampling: Sampling,
    usage: Usage,
    folder: Path,
    overrides: Mapping[str, Any],
    notes: list[str],
    *,
    dynamics: bool,
) -> dict[str, Any]:
    """User values for Settings. What `overrides` sets is not asked of the file."""
    values = _cutoffs(found, overrides, notes) | _occupations(found, overrides, notes)
    values |= _spin(found, values | dict(overrides), notes)
    values |= _dispersion(found, overrides, notes)
    if charge := found.number("tot_charge", 0):
        values["charge"] = charge
    if "tolerance" not in overrides:
        values |= _tolerance(found, len(atoms), notes)
    values |= overrides

    xc = Settings.read("xc", values["xc"]) if "xc" in values else _named_functional(found, notes)
    xc = xc or functional_of(load(set(atoms.symbols), _choice(found, atoms, folder, values)), notes)
    values["xc"] = xc
    if hybrid := xc not in ("PBE", "LDA"):
        values = _exchange(found, xc, overrides, notes) | values
    meshes = read_meshes(
        found, atoms, sampling, usage, overrides, notes, hybrid=hybrid, dynamics=dynamics
    )
    values = meshes | values
    if steps := found.integer("electron_maxstep", 0):
        values.setdefault("max_iterations", min(steps * (_EXCHANGE_LOOPS if hybrid else 1), 10**6))
    if bands := found.integer("nbnd", 0):
        values.setdefault("bands", bands)
    values |= _from_symmetry(usage, atoms, xc, values, notes)
    # Files come last, so that an input from another machine is first told what else is wrong.
    return values | _from_potentials(found, atoms, folder, values)


def _from_symmetry(
    usage: Usage, atoms: Atoms, xc: str, values: Mapping[str, Any], notes: list[str]
) -> dict[str, Any]:
    if xc == "HSE06" and usage.crystal.has_flat_points:
        notes.append(
            "In a crystal of this symmetry, pw.x's HSE energy may lie below ours, by about 1e-3 "
            "Ha/atom on a coarse grid: it omits a term at grid points where the density is flat. "
            "To compare, move all atoms in pw.x's input by one small vector."
        )
    if "grid" in values:
        return {}
    density = Settings.read("density_cutoff", values.get("density_cutoff"))
    return symmetric_grid(atoms, usage.grid, density or 4 * Settings.read("ecut", values["ecut"]))


def _choice(
    found: PwInput, atoms: Atoms, folder: Path, values: Mapping[str, Any]
) -> str | dict[str, str]:
    """The setting `pseudopotentials`: the file's, for every element that no flag names."""
    choice = Settings.read("pseudopotentials", values.get("pseudopotentials") or None) or {}
    if isinstance(choice, str):
        return choice
    return find_files(found, folder, set(atoms.symbols) - set(choice)) | choice


def _from_potentials(
    found: PwInput, atoms: Atoms, folder: Path, values: Mapping[str, Any]
) -> dict[str, Any]:
    """The pseudopotentials, and the bands and initial moments that follow from their valence."""
    choice = _choice(found, atoms, folder, values)
    taken: dict[str, Any] = {"pseudopotentials": choice}

    def valences() -> np.ndarray:
        potentials = load(set(atoms.symbols), choice)
        return np.array([potentials[symbol].valence for symbol in atoms.symbols])

    moments = atoms.get_initial_magnetic_moments()
    shares = moments / [outer_electrons(number) for number in atoms.numbers]
    given = np.array([0, *found.array("starting_magnetization").values()])
    are_the_files = np.isclose(shares[:, None], given, 1e-12, 0).any(axis=1).all()  # not a flag's
    if moments.any() and moments_are_shares(found) and are_the_files:
        atoms.set_initial_magnetic_moments(shares * valences())
    if "bands" not in values and _is_set(values.get("smearing")):
        electrons = float(valences().sum()) - Settings.read("charge", values.get("charge", 0))
        taken["bands"] = _default_bands(electrons, values)
    return taken


def _is_set(value: Any) -> bool:
    return str(value).strip().lower() != "none"


def _cutoffs(found: PwInput, overrides: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    if "ecut" in overrides:
        tied = [name for name in ("ecutrho", "ecutfock", "nr1", "nr2", "nr3") if found.get(name)]
        notes += [f"With ecut given, the file's {', '.join(tied)} are left out."] * bool(tied)
        return {}
    ecut = found.get("ecutwfc")
    if ecut is None:
        raise InputError("ecutwfc is missing. Add it, or give --ecut.")
    values: dict[str, Any] = {"ecut": f"{ecut.number!r} Ry"}
    density = found.get("ecutrho")
    if density and density.number not in (0, 4 * ecut.number):
        if density.number < 4 * ecut.number * (1 - 1e-9) and "density_cutoff" not in overrides:
            raise density.refusal("It must be at least 4 x ecutwfc.")
        values["density_cutoff"] = f"{density.number!r} Ry"
    grid = [found.integer(f"nr{axis}", 0) for axis in (1, 2, 3)]
    if all(grid):  # pw.x too takes all three or none
        values["grid"] = grid
    return values


def _tolerance(found: PwInput, atoms: int, notes: list[str]) -> dict[str, Any]:
    threshold = found.number("conv_thr", 0) / atoms
    if threshold > _LOOSE:
        threshold = min(threshold, _LOOSEST)
        notes.append(f"conv_thr gives a tolerance of {threshold:g} Ry/atom: trust no result of it.")
    is_bfgs = found.word("ion_dynamics", "bfgs") == "bfgs"
    if found.word("calculation", "scf") == "relax" and is_bfgs:  # pw.x tightens it near the end
        tightest = threshold / max(found.number("upscale", 100), 1)
        threshold = max(tightest, min(threshold, _FOR_FORCES))
    return {"tolerance": f"{threshold:.6g} Ry"} if threshold else {}


def _occupations(found: PwInput, overrides: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    entry, width = found.get("occupations"), found.number("degauss", 0)
    if "smearing" in overrides:
        keeps_width = width and _is_set(overrides["smearing"])
        return {"smearing_width": f"{width!r} Ry"} if keeps_width else {}
    if entry is None or entry.word == "fixed":
        notes += ["degauss has no effect without occupations = 'smearing'."] * bool(width)
        return {}
    if entry.word != "smearing":
        raise entry.refusal("Use 'fixed' or 'smearing'.")
    if width <= 0 and "smearing_width" not in overrides:
        raise entry.line.error("smearing needs a positive degauss")
    return {"smearing": found.word("smearing", "gaussian"), "smearing_width": f"{width!r} Ry"}


def _spin(found: PwInput, values: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    spins, total = found.get("nspin"), found.get("tot_magnetization")
    if spins and spins.integer not in (1, 2):
        raise spins.refusal("Only collinear spin is: nspin = 1 or 2.")
    polarised = spins is not None and spins.integer == 2
    if "magnetization" in values:
        return {}
    if total and total.number == -1 and polarised and _is_set(values.get("smearing")):
        notes.append("tot_magnetization = -1 is held, as in pw.x 7; in older ones it meant 'free'.")
    if total and total.number > -10000 and polarised:
        return {"magnetization": total.number}
    if total and total.number not in (0, -1, -10000):
        raise total.line.error("tot_magnetization needs nspin = 2")
    if polarised and not _is_set(values.get("smearing")):
        raise InputError("nspin = 2 with fixed occupations needs tot_magnetization. Add it.")
    if polarised and not found.array("starting_magnetization"):
        raise InputError("nspin = 2 needs a starting_magnetization or tot_magnetization. Add one.")
    return {}


def _dispersion(found: PwInput, overrides: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    entry, wanted = found.get("vdw_corr"), found.flag("london", False)
    if "dispersion" in overrides:
        wanted = _is_set(overrides["dispersion"])
    elif entry and entry.text.rstrip() in _D2_NAMES:
        wanted = True
    elif entry and entry.word.replace("_", "-") in ("grimme-d2", "dft-d", "dft-d2", "d2"):
        notes += [
            f"pw.x does not know vdw_corr = {entry.text!r} and applies no dispersion correction, "
            "so D2 is off here too. Write 'grimme-d2' to turn it on."
        ] * (not wanted)
    elif entry and entry.word not in ("none", ""):
        raise entry.refusal("The only dispersion correction is 'grimme-d2'.")
    scale = found.number("london_s6", _D2_SCALE)
    return {"dispersion": "D2", "dispersion_scale": scale} if wanted else {}


def _named_functional(found: PwInput, notes: list[str]) -> str | None:
    entry = found.get("input_dft")
    if entry is None or entry.word == "none":
        return None
    if entry.word == "hse06":
        notes.append(
            "input_dft = 'hse06' is taken as 'hse'. pw.x reads it as HSE's exchange alone."
        )
    if xc := our_functional(entry.word):
        return xc
    raise entry.refusal("Use 'hse', 'pbe0', 'pbe', 'pz' or 'hf'.")


def _default_bands(electrons: float, values: Mapping[str, Any]) -> int:
    """pw.x's bands with smearing: a fifth more than the occupied ones, and at least four more."""
    moment = Settings.read("magnetization", values.get("magnetization"))
    if moment is None:
        majority = (electrons + electrons % 2) / 2 if electrons.is_integer() else electrons / 2
    else:
        majority = (electrons + abs(moment)) / 2
    return max(math.floor(1.2 * majority + 0.5), math.floor(majority + 0.5) + 4)


def _exchange(
    found: PwInput, xc: str, overrides: Mapping[str, Any], notes: list[str]
) -> dict[str, Any]:
    exchange: dict[str, Any] = {"exchange_cutoff": "full"}
    if (fraction := found.number("exx_fraction", -1)) >= 0:
        exchange["exact_fraction"] = fraction
    screening = found.get("screening_parameter")
    if xc == "HSE06":
        exchange["omega"] = screening.number if screening and screening.number >= 0 else _SCREENING
    elif xc == "HF" and screening and screening.number > 0 and "xc" not in overrides:
        raise screening.refusal(
            "With 'hf' it screens the exchange, and only 'hse' is screened here."
        )
    cutoff = 0 if "ecut" in overrides else found.number("ecutfock", 0)
    if 0 < cutoff < 4 * found.number("ecutwfc", 0):
        exchange["exchange_cutoff"] = f"{cutoff!r} Ry"
    elif "exchange_cutoff" not in overrides:
        notes.append("Exchange has the full cutoff, as in pw.x; --exchange-cutoff auto is faster.")

    extrapolates = found.flag("x_gamma_extrapolation", True)
    treatment = found.get("exxdiv_treatment")
    if treatment is None or treatment.word in _GYGI_BALDERESCHI:
        exchange["exchange_divergence"] = "extrapolated" if extrapolates else "gygi-baldereschi"
    elif treatment.word == "none" and not extrapolates:
        exchange["exchange_divergence"] = "none"
    elif "exchange_divergence" not in overrides:
        raise treatment.refusal(
            "Use 'gygi-baldereschi', or 'none' with x_gamma_extrapolation = .false."
        )
    return exchange
