"""HSE06 lattice constants of Si, SiC and MgO, from relaxations of the cell with PseudoDojo.

python benchmarks/lattice_constants.py [Si SiC MgO] [--xc PBE] [--kpts 6] [--ecut "50 Ha"]
"""

import argparse
import time

from ase.build import bulk

from daskisdf import jobs
from daskisdf.jobs.parameters import RelaxParameters
from daskisdf.settings import Settings
from daskisdf.units import GPA

# The structure, a start about 1% too large in angstrom, and PseudoDojo's high hint in Ha.
CRYSTALS = {
    "Si": ("diamond", 5.5, 24),
    "SiC": ("zincblende", 4.4, 45),
    "MgO": ("rocksalt", 4.25, 48),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("crystals", nargs="*", default=list(CRYSTALS))
    parser.add_argument("--xc", default="HSE06")
    parser.add_argument("--kpts", type=int, default=8)
    parser.add_argument("--ecut")
    parser.add_argument("--threads", type=int)
    given = parser.parse_args()
    for name in given.crystals:
        kind, start, ecut = CRYSTALS[name]
        settings = Settings(
            xc=given.xc,
            ecut=given.ecut or f"{ecut} Ha",
            kpts=[given.kpts] * 3,
            pseudopotentials="pseudodojo",
            threads=given.threads,
        )
        began = time.process_time()
        end = jobs.run_relax(bulk(name, kind, start), settings, RelaxParameters(relax_cell=True))
        print(
            f"{name}: a = {(4 * end.atoms.get_volume()) ** (1 / 3):.4f} angstrom at "
            f"{end.last.pressure / GPA:.3f} GPa, Pulay stress {end.result.pulay_stress / GPA:.2f} "
            f"GPa, {end.last.step + 1} SCFs of {given.xc}, {time.process_time() - began:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
