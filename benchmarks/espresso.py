"""Running a case in Quantum ESPRESSO's pw.x."""

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import atomic_masses, atomic_numbers

from benchmarks.cases import Case
from benchmarks.process import Run, measure
from daskisdf.pseudo.tables import table_entry
from daskisdf.units import FEMTOSECOND

Keywords = Mapping[str, Any]

_NAMELISTS = {
    "control": "calculation nstep dt pseudo_dir outdir tprnfor disk_io",
    "system": "ibrav nat ntyp nbnd ecutwfc ecutfock nosym input_dft nqx1 nqx2 nqx3 "
    "exxdiv_treatment x_gamma_extrapolation screening_parameter localization_thr",
    "electrons": "conv_thr adaptive_thr conv_thr_init conv_thr_multi electron_maxstep startingwfc "
    "mixing_beta diagonalization diago_david_ndim diago_thr_init",
    "ions": "ion_temperature tempw pot_extrapolation wfc_extrapolation",
}
ENVIRONMENT = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def dynamics(steps: int, femtoseconds: float, kelvin: float) -> Keywords:
    """Constant energy; `steps` come after the first SCF."""
    return {
        "calculation": "md",
        "nstep": steps + 1,
        "dt": femtoseconds * FEMTOSECOND / 2,
        "ion_temperature": "initial",
        "tempw": kelvin,
    }


def run(
    case: Case, keywords: Keywords, folder: Path, ranks: int, limit: float | None = None
) -> Run:
    """The k-points go to pools, which is faster than sharing out their small grids."""
    (folder / "pw.in").write_text(input_text(case, keywords))
    for symbol in set(case.atoms().symbols):
        (folder / f"{symbol}.gth").write_text(gth_text(symbol))
    pools = math.gcd(ranks, 4) if "kpts" in case.extra else 1
    ended = measure(command(ranks, pools), folder, ENVIRONMENT, limit)
    if not ended.finished:
        return Run(ended.seconds, ended.peak_bytes, False, details={"keywords": dict(keywords)})
    text = ended.stdout
    if "convergence NOT achieved" in text or "!!" not in text:
        raise RuntimeError(f"pw.x did not converge:\n{text[-1500:]}")
    details = {
        "keywords": dict(keywords),
        "cpu_seconds": ended.cpu_seconds,
        "iterations": text.count("iteration #"),
        "exchange_builds": int(re.findall(r"vexx(?:loc)? +:.*\( *(\d+) calls", text)[0]),
    }
    if keywords.get("calculation") == "md":
        return _dynamics_run(text, ended.peak_bytes, details | {"atoms": len(case.atoms())})
    energy = _numbers(r"!! +total energy += +(\S+)", text)[-1] / 2
    forces = np.array(re.findall(r"force = +(\S+) +(\S+) +(\S+)\n", text), float) / 2
    forces = forces[: len(case.atoms())]
    return Run(ended.seconds, ended.peak_bytes, True, energy, forces.tolist(), details)


def command(ranks: int, pools: int) -> list[str]:
    launcher = ["mpirun", "--oversubscribe", "--bind-to", "none", "-np", str(ranks)]
    launcher += ["--mca", "pml", "ob1", "--mca", "btl", "self,sm"]
    launcher += ["--allow-run-as-root"] * (os.geteuid() == 0)
    return [*launcher, "pw.x", "-nk", str(pools), "-in", "pw.in"]


def input_text(case: Case, keywords: Keywords) -> str:
    atoms, mesh = case.atoms(), case.extra.get("kpts", (1, 1, 1))
    species = sorted(set(atoms.symbols))
    values = {
        "pseudo_dir": ".",
        "outdir": "out",
        "tprnfor": True,
        "ibrav": 0,
        "nat": len(atoms),
        "ntyp": len(species),
        "ecutwfc": 2 * case.ecut,
        "input_dft": "hse",
        "screening_parameter": 0.11,
        "exxdiv_treatment": "gygi-baldereschi",
        "x_gamma_extrapolation": False,
        "electron_maxstep": 300,
        "startingwfc": "random",
        **{f"nqx{axis}": size for axis, size in enumerate(mesh, 1)},
        **({"nbnd": case.extra["bands"]} if "bands" in case.extra else {}),
        **keywords,
    }
    lines = []
    for name, known in _NAMELISTS.items():
        found = [f"  {key} = {_fortran(values.pop(key))}" for key in known.split() if key in values]
        lines += [f"&{name}", *found, "/"] if found else []
    if values:
        raise ValueError(f"No namelist is known for {', '.join(values)}.")
    lines += ["ATOMIC_SPECIES"]
    lines += [f"{each} {atomic_masses[atomic_numbers[each]]} {each}.gth" for each in species]
    lines += ["CELL_PARAMETERS angstrom", *map(vector, atoms.cell), "ATOMIC_POSITIONS angstrom"]
    lines += [f"{atom.symbol} {vector(atom.position)}" for atom in atoms]
    if "kpts" in case.extra or case.extra.get("orbitals") == "complex":
        lines += ["K_POINTS automatic", "{} {} {} 0 0 0".format(*mesh)]
    else:
        lines += ["K_POINTS gamma"]
    return "\n".join(lines) + "\n"


def gth_text(symbol: str) -> str:
    """Our default pseudopotential in the layout of pw.x, which wants at least one projector."""
    source = table_entry(symbol, "GTH-PBE")
    _, electrons, local, _, *rows = (line.split() for line in source.text.splitlines())
    shells = []
    while rows and (size := int(rows[0][1])):
        spin_orbit = [["0.0"] * (size - row) for row in range(size)] if shells else []
        shells.append(rows[:size] + spin_orbit)
        rows = rows[size:]
    shells = shells or [[["0.2", "1", "0.0"]]]
    lines = [
        f"{source.name} for {symbol}",
        f"{atomic_numbers[symbol]} {sum(map(int, electrons))} 070301",
        f"10 11 {len(shells) - 1} 2 2001 0",
        " ".join(local),
        str(len(shells)),
        *(" ".join(row) for shell in shells for row in shell),
    ]
    return "\n".join(lines) + "\n"


def _dynamics_run(text: str, peak_bytes: int, details: dict[str, Any]) -> Run:
    *steps, _ = text.split("Entering Dynamics")
    clock = [_numbers(r"spent up to now is +(\S+)", step)[-1] for step in steps]
    details |= {
        "steps": len(steps) - 1,
        "step_seconds": np.diff(clock).round(1).tolist(),
        "conserved": [each / 2 for each in _numbers(r"Etot \(const\) += +(\S+)", text)],
    }
    return Run((clock[-1] - clock[0]) / (len(clock) - 1), peak_bytes, details=details)


def _numbers(pattern: str, text: str) -> list[float]:
    return [float(each) for each in re.findall(pattern, text)]


def vector(values: np.ndarray) -> str:
    return " ".join(f"{value:.10f}" for value in values)


def _fortran(value: Any) -> str:
    return f".{str(value).lower()}." if isinstance(value, bool) else repr(value)
