"""Write the small store that is kept for a format: python tests/data/make_store.py [NAME]

Run it once, for the release that introduces the format. A kept store stands for the stores on
users' disks, so it is never written again to make a test pass.

store-v1 is dynamics at the Gamma point. store-v1-mesh and store-v2 are a relaxation on a shifted
mesh, which gives other numbers with symmetry than without. store-v3 is the dynamics below.
"""

import json
import sys
import tempfile
from pathlib import Path

from ase.build import bulk

from daskisdf import open_run, run
from daskisdf.io.store.groups import FORMAT_VERSION

ATOMS = bulk("LiH", "rocksalt", a=4.1)
SETTINGS = {"xc": "PBE0", "ecut": "4 Ha", "exchange": "direct", "tolerance": "1e-12 Ha"}
NPT = {"ensemble": "npt", "temperature": 300, "barostat": "flexible", "dipole": True}
KEPT = ("positions", "cells", "stress", "dipole", "conserved_energy")


def dynamics(store, steps):
    run(ATOMS, "md", steps=steps, store=store, **SETTINGS, **NPT)


if __name__ == "__main__":
    store = Path(__file__).with_name(sys.argv[1] if sys.argv[1:] else f"store-v{FORMAT_VERSION}")
    dynamics(store, 1)
    (store / "checkpoints" / "lock").unlink()  # it names this machine
    with tempfile.TemporaryDirectory() as folder:
        dynamics(folder, 3)
        expected = {name: open_run(folder)[name].values.tolist() for name in KEPT}
    store.with_suffix(".json").write_text(json.dumps(expected) + "\n")
