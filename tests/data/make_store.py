"""Write the small store that is kept for each format version: python tests/data/make_store.py

Run it once, for the release that introduces the format. A kept store stands for the stores on
users' disks, so it is never written again to make a test pass.
"""

import json
import sys
import tempfile
from pathlib import Path

from ase import Atoms

from daskisdf import jobs, open_run
from daskisdf.io.store.groups import FORMAT_VERSION
from daskisdf.jobs.parameters import MdParameters
from daskisdf.settings import Settings

ATOMS = Atoms("H2", [[1.5, 1.6, 1.4], [1.6, 1.5, 2.2]], cell=[3.0, 3.0, 3.5], pbc=True)
SETTINGS = Settings(xc="HSE06", ecut="3 Ha", exchange="isdf", bands=2)
RUN = {"timestep": "0.3 fs", "temperature": 300, "ensemble": "nvt", "mts": 2}

if __name__ == "__main__":
    store = Path(__file__).with_name(f"store-v{FORMAT_VERSION}")
    overwrite = "--overwrite" in sys.argv
    jobs.run_md(ATOMS, SETTINGS, MdParameters(steps=3, store=store, overwrite=overwrite, **RUN))
    (store / "checkpoints" / "lock").unlink()  # it names this machine
    with tempfile.TemporaryDirectory() as folder:
        jobs.run_md(ATOMS, SETTINGS, MdParameters(steps=6, store=folder, **RUN))
        run = open_run(folder)
        expected = {name: run[name].values.tolist() for name in ("positions", "kinetic_energy")}
    store.with_suffix(".json").write_text(json.dumps(expected) + "\n")
