"""Crystals on a mesh: one input file raced in daskisdf and in pw.x, and the growth with the mesh.

    python -m benchmarks.crystals FOLDER [ROW ...]

FOLDER has Si.upf, Mg.upf, O.upf and Ti.upf of PseudoDojo's standard PBE table. Each row is saved
as it ends, and the tables of docs/performance.md are rewritten.
"""

import argparse
import json
import re
import statistics
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.spacegroup import crystal
from dask.system import CPU_COUNT

from benchmarks import espresso
from benchmarks.cases import DATA
from benchmarks.markdown import DOCS, fill, table
from benchmarks.ours import COMMAND
from benchmarks.overhead import gil_samples
from benchmarks.process import Ended, measure

RESULTS = DATA / "crystals.json"
_SHORT_SECONDS = 15


@dataclass(frozen=True, eq=False)
class Crystal:
    """HSE as an expert would set it for our promise. Cutoffs and `threshold` are in Ry."""

    title: str
    atoms: Atoms
    ecut: float
    ecutfock: float
    bands: int
    kpts: tuple[int, int, int]
    qpts: tuple[int, int, int] | None = None
    threshold: float = 4e-7

    def input_text(self, potentials: Path) -> str:
        species, (q1, q2, q3) = sorted(set(self.atoms.symbols)), self.qpts or self.kpts
        sites = zip(self.atoms.symbols, self.atoms.get_scaled_positions(), strict=True)
        lines = [
            f"&control pseudo_dir='{potentials}', outdir='o', tprnfor=.true. /",
            f"&system ibrav=0, nat={len(self.atoms)}, ntyp={len(species)}, nbnd={self.bands},",
            f" ecutwfc={self.ecut}, ecutfock={self.ecutfock}, input_dft='hse',",
            f" nqx1={q1}, nqx2={q2}, nqx3={q3} /",
            f"&electrons conv_thr={self.threshold} /",
            "ATOMIC_SPECIES",
            *(f"{symbol} 1.0 {symbol}.upf" for symbol in species),
            "CELL_PARAMETERS angstrom",
            *map(espresso.vector, self.atoms.cell),
            "ATOMIC_POSITIONS crystal",
            *(f"{symbol} {espresso.vector(site)}" for symbol, site in sites),
            "K_POINTS automatic",
            "{} {} {} 0 0 0".format(*self.kpts),
        ]
        return "\n".join(lines) + "\n"


_SILICON = Crystal("Si, 6x6x6", bulk("Si", a=5.43), 36, 36, 8, (6, 6, 6))
_RUTILE = crystal(
    "TiO", [(0, 0, 0), (0.3048, 0.3048, 0)], spacegroup=136, cellpar=[4.594, 4.594, 2.959]
)
RACES = {
    "si-k6": _SILICON,
    "si-k6-q3": replace(_SILICON, title="Si, 6x6x6, q-mesh 3x3x3", qpts=(3, 3, 3)),
    "mgo-k4": Crystal("MgO, 4x4x4", bulk("MgO", "rocksalt", a=4.21), 84, 102, 12, (4, 4, 4)),
    "tio2-k223": Crystal("Rutile, 2x2x3", _RUTILE, 84, 102, 28, (2, 2, 3), threshold=1e-6),
}
GROWTH = {
    f"mesh-{n}": replace(_SILICON, title=f"{n}x{n}x{n}", kpts=(n, n, n)) for n in (6, 8, 12, 16)
}


def measured(row: str, potentials: Path) -> dict[str, Any]:
    case = RACES.get(row) or GROWTH.get(row, _SILICON)
    with tempfile.TemporaryDirectory(prefix="benchmark-") as name:
        folder, command = Path(name), [*COMMAND, "run", "pw.in", "--json"]
        (folder / "pw.in").write_text(case.input_text(potentials))
        if row == "gil":
            return gil_samples(command, folder)
        ours = _median(command, folder)
        printed = json.loads(ours.stdout)
        found = {"seconds": ours.seconds, "peak_bytes": ours.peak_bytes}
        found |= {key: printed[key] for key in ("gap_eV", "irreducible_kpoints", "memory_bytes")}
        if row in RACES:
            theirs = _median(espresso.command(CPU_COUNT, pools=CPU_COUNT), folder)
            top, bottom = re.findall(r"unoccupied level \(ev\): +(\S+) +(\S+)", theirs.stdout)[-1]
            found |= {"pw_seconds": theirs.seconds, "pw_gap_eV": float(bottom) - float(top)}
        return found


def tables(results: dict[str, Any]) -> dict[str, str]:
    races = [
        [
            RACES[row].title,
            *(f"{x:.1f}" for x in (r["seconds"], r["pw_seconds"], r["pw_seconds"] / r["seconds"])),
            *(f"{r[key]:.3f}" for key in ("gap_eV", "pw_gap_eV")),
        ]
        for row in RACES
        if (r := results.get(row))
    ]
    grown = {GROWTH[row]: results[row] for row in GROWTH if row in results}
    rows = [
        [
            case.title,
            str(r["irreducible_kpoints"]),
            f"{r['seconds']:.1f}",
            *(f"{r[key] / 1e9:.2f}" for key in ("peak_bytes", "memory_bytes")),
        ]
        for case, r in grown.items()
    ]
    growth = table("Mesh | Irreducible points | Time, s | Memory, GB | Predicted, GB", rows)
    if len(grown) > 1:
        logs = np.log([[np.prod(x.kpts), r["seconds"], r["peak_bytes"]] for x, r in grown.items()])
        _, seconds, memory = (logs[-1] - logs[-2]) / (logs[-1, 0] - logs[-2, 0])
        growth += f"\n\nOver the last two rows, time grows as N_k^{seconds:.2f} "
        growth += f"and memory as N_k^{memory:.2f}."
    if gil := results.get("gil"):
        growth += (
            f"\nOn 6x6x6, the GIL is held for {gil['held'] / gil['active']:.0%} of the CPU time."
        )
    titles = "Crystal | daskisdf, s | pw.x, s | Times as fast | Gap, eV | Gap of pw.x, eV"
    return {"crystals": table(titles, races), "mesh-growth": growth}


def _median(command: list[str], folder: Path) -> Ended:
    environment = espresso.ENVIRONMENT if "pw.x" in command else None
    runs = [measure(command, folder, environment)]
    runs += [
        measure(command, folder, environment) for _ in range(2) if runs[0].seconds < _SHORT_SECONDS
    ]
    return replace(runs[0], seconds=statistics.median(each.seconds for each in runs))


def main() -> None:
    rows = [*RACES, *GROWTH, "gil"]
    parser = argparse.ArgumentParser("python -m benchmarks.crystals", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"default: {', '.join(rows)}")
    given = parser.parse_args()
    if unknown := set(given.rows) - set(rows):
        parser.error(f"no row is named {', '.join(sorted(unknown))}")
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for row in given.rows or rows:
        results[row] = measured(row, given.folder.resolve())
        print(row, results[row], flush=True)
        RESULTS.write_text(json.dumps(results, indent=1) + "\n")
        fill(DOCS / "performance.md", tables(results))


if __name__ == "__main__":
    main()
