"""Write the small store that is kept for a format: python tests/data/make_store.py [NAME]

Run it once, for the release that introduces the format. A kept store stands for the stores on
users' disks, so it is never written again to make a test pass.

store-v1 is dynamics at the Gamma point. store-v1-mesh and store-v2 are the relaxation below, whose
shifted mesh gives other numbers with symmetry than without.
"""

import json
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from ase.build import bulk

from daskisdf import ConvergenceError, band_structure, jobs, open_run
from daskisdf.io.store.groups import FORMAT_VERSION
from daskisdf.jobs.parameters import RelaxParameters
from daskisdf.settings import Settings

ATOMS = bulk("Si", a=5.43)
ATOMS.positions[1] += 0.05
MESH = {"kpts": (2, 2, 2), "kpts_shift": (1, 0, 0)}
SETTINGS = Settings(xc="PBE0", ecut="2.5 Ha", exchange="exact", exchange_cutoff="full", **MESH)


def relax(store, steps):
    with suppress(ConvergenceError):
        jobs.run_relax(ATOMS, SETTINGS, RelaxParameters(steps=steps, store=store, fmax=1e-6))


if __name__ == "__main__":
    store = Path(__file__).with_name(sys.argv[1] if sys.argv[1:] else f"store-v{FORMAT_VERSION}")
    relax(store, 0)
    (store / "checkpoints" / "lock").unlink()  # it names this machine
    with tempfile.TemporaryDirectory() as folder:
        relax(folder, 1)
        run = open_run(folder)
        expected = {name: run[name].values.tolist() for name in ("positions", "potential_energy")}
    expected["bands"] = band_structure(store, "GX", points=2, bands=5).energies.tolist()
    store.with_suffix(".json").write_text(json.dumps(expected) + "\n")
