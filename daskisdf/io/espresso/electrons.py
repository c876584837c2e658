"""From a pw.x input to settings that give the same energy: pw.x's defaults, not ours."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ase import Atoms

from daskisdf.errors import InputError
from daskisdf.io.espresso.boundaries import read_boundary, read_divergence
from daskisdf.io.espresso.functionals import named_functional, read_dispersion, read_hybrid
from daskisdf.io.espresso.kpoints import Sampling
from daskisdf.io.espresso.mesh import read_meshes, symmetric_grid
from daskisdf.io.espresso.potentials import chosen, functional_of, load
from daskisdf.io.espresso.symmetry import Usage
from daskisdf.io.espresso.syntax import PwInput
from daskisdf.io.espresso.valence import from_potentials
from daskisdf.settings import Settings
from daskisdf.settings.functionals import SEMILOCAL

_EXCHANGE_LOOPS = 5  # pw.x counts electron_maxstep anew for each exchange build
# In Ry/atom: what gives a relaxation good forces, what is worth a note, and the setting's limit.
_FOR_FORCES, _LOOSE, _LOOSEST = 1e-8, 1e-3, 2.0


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
    values |= read_dispersion(found, overrides, notes)
    if charge := found.number("tot_charge", 0):
        values["charge"] = charge
    if "tolerance" not in overrides:
        values |= _tolerance(found, len(atoms), notes)
    values |= overrides

    xc = Settings.read("xc", values["xc"]) if "xc" in values else named_functional(found, notes)
    symbols = set(atoms.symbols)
    xc = xc or functional_of(load(symbols, chosen(found, symbols, folder, values)), notes)
    values["xc"] = xc
    if hybrid := xc not in SEMILOCAL:
        values = _exchange(found, xc, overrides, notes) | values
    meshes = read_meshes(
        found, atoms, sampling, usage, overrides, notes, hybrid=hybrid, dynamics=dynamics
    )
    values = meshes | values
    values |= read_boundary(found, values, overrides, notes)
    if steps := found.integer("electron_maxstep", 0):
        values.setdefault("max_iterations", min(steps * (_EXCHANGE_LOOPS if hybrid else 1), 10**6))
    values |= _from_symmetry(usage, atoms, xc, values, notes)
    # Files come last, so that an input from another machine is first told what else is wrong.
    return values | from_potentials(found, atoms, folder, values, notes)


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
            raise density.refusal(
                "It must be at least 4 x ecutwfc; --density-cutoff none takes that."
            )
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
    if found.word("calculation", "scf").endswith("relax") and is_bfgs:  # pw.x tightens it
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
        raise entry.refusal(
            "Use 'fixed' or 'smearing'."
            + " In an insulator it is the same as 'fixed', which --smearing none gives."
            * entry.word.startswith("tetrahedra")
        )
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


def _exchange(
    found: PwInput, xc: str, overrides: Mapping[str, Any], notes: list[str]
) -> dict[str, Any]:
    exchange = {"exchange_cutoff": "full"} | read_hybrid(found, xc, overrides)
    cutoff = 0 if "ecut" in overrides else found.number("ecutfock", 0)
    if 0 < cutoff < 4 * found.number("ecutwfc", 0):
        exchange["exchange_cutoff"] = f"{cutoff!r} Ry"
    elif "exchange_cutoff" not in overrides:
        notes.append("Exchange has the full cutoff, as in pw.x; --exchange-cutoff auto is faster.")
    return exchange | read_divergence(found, xc, overrides, notes)
