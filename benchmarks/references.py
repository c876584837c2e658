"""Converged direct exchange on the full grid, against which errors are measured.

python -m benchmarks.references CASE daskisdf|pw.x
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

from dask.system import CPU_COUNT

from benchmarks import espresso, ours
from benchmarks.cases import CASES, DATA
from benchmarks.rows import OURS, THEIRS

_FILE = DATA / "references.json"
_TESTED = Path(__file__).parents[1] / "tests" / "data" / "reference"
_IN_TESTS = {"si8": "si8-hse06", "si64": "si64-hse06", "si64-complex": "si64-hse06"}
_DIRECT = ["--exchange", "direct", "--exchange-cutoff", "full"]
_LARGE_CELL = 64
_RYDBERG_FOR_EACH_ATOM = 4e-10


def reference(name: str, program: str) -> tuple[str, dict[str, Any]] | None:
    """The program's own if there is one, else the other's; and whose it is."""
    known = json.loads(_FILE.read_text()).get(name, {})
    if name in _IN_TESTS:
        found = json.loads((_TESTED / _IN_TESTS[name] / "case.json").read_text())["pw.x"]
        known[THEIRS] = {"energy": found["free_energy_Ha"], "forces": found["forces_Ha_per_bohr"]}
    return next(((each, known[each]) for each in (program, OURS, THEIRS) if each in known), None)


def compute(name: str, program: str) -> None:
    case = CASES[name]
    with tempfile.TemporaryDirectory(prefix="benchmark-") as folder:
        if program == OURS:
            # The looser one stays in single precision, which a large cell can afford.
            tolerance = "1e-9 Ha" if len(case.atoms()) > _LARGE_CELL else "1e-10 Ha"
            run = ours.scf(case, Path(folder), [*_DIRECT, "--tolerance", tolerance])
        else:
            keywords = {"conv_thr": _RYDBERG_FOR_EACH_ATOM * len(case.atoms())}
            run = espresso.run(case, keywords, Path(folder), CPU_COUNT)
    known = json.loads(_FILE.read_text())
    known.setdefault(name, {})[program] = {"energy": run.energy, "forces": run.forces}
    _FILE.write_text(json.dumps(known) + "\n")


if __name__ == "__main__":
    if len(sys.argv) != 3 or sys.argv[1] not in CASES or sys.argv[2] not in (OURS, THEIRS):
        sys.exit(__doc__)
    compute(*sys.argv[1:])
