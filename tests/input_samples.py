"""Our own small structure files, and what the tests of the readers share."""

from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
ESPRESSO = ROOT / "examples/espresso"
SAMPLES = {path.name: path.read_text() for path in sorted(ROOT.glob("tests/data/structures/*"))}
JOB = """# Molten salt
command = "md"
structure = "1"
ecut = "20 Ha"
charge = -1.0
kpts = [2, 2, 2]
steps = 10
timestep = 0.5
overwrite = true
"""


def edited(text, *pairs):
    """`text` with each old piece replaced by the new one that follows it."""
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


def assert_same_atoms(found, expected):
    assert found.get_chemical_symbols() == expected.get_chemical_symbols()
    assert np.allclose(found.cell, expected.cell, rtol=0, atol=1e-12)
    assert found.arrays.keys() == expected.arrays.keys()
    for name, values in expected.arrays.items():
        assert np.allclose(found.arrays[name], values, rtol=0, atol=1e-12), name
    assert repr(found.constraints) == repr(expected.constraints)
