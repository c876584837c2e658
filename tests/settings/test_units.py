import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daskisdf import InputError, units
from daskisdf.units import format_quantity, parse_quantity


def test_constants_agree_with_codata():
    found = [units.BOHR, units.HARTREE, units.FEMTOSECOND, units.KELVIN, units.DALTON]
    assert found == pytest.approx([0.5291772, 27.211386, 41.341373, 3.166811e-6, 1822.8885], 1e-6)


@pytest.mark.parametrize(
    "value",
    [
        *["20 Ha", "20Ha", "20 hartree", " 40 ry ", "40 Rydberg", "2.0d1 HA", "+2E1\u00a0Ha"],
        *["\u201c20 Ha\u201d", "200e\u22121 Ha", "20. Ha", "544.22772 eV", "544.22772"],
        *[544.22772, np.float32(544.22772)],
    ],
)
def test_spellings_of_twenty_hartree(value):
    assert parse_quantity(value, "energy", "ecut") == pytest.approx(20, rel=1e-7)


@pytest.mark.parametrize(
    ("value", "kind", "expected"),
    [
        ("1 \u212b", "length", 1.8897261),
        (1, "length", 1.8897261),
        ("0.1 nm", "length", 1.8897261),
        ("1 ps", "time", 41341.373),
        ("20 a.u.", "time", 20),
        ("300 K", "temperature", 300),
        ("0.05 eV/Ang", "force", 9.72345e-4),
        ("2 Ry/bohr", "force", 1),
        ("1:30:00", "duration", 5400),
        ("1h30m", "duration", 5400),
        ("1.5 h", "duration", 5400),
        (datetime.time(1, 30), "duration", 5400),
        ("1d12h", "duration", 129600),
        ("1-12:00:00", "duration", 129600),
        (90, "duration", 90),
    ],
)
def test_other_dimensions(value, kind, expected):
    assert parse_quantity(value, kind, "x") == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "value",
    ["", "Ha", "20 fs", "1,5 Ha", "nan", "inf Ha", "1e999", "2*10 Ha", True, None, [20], 10**400],
)
def test_what_is_no_energy_is_refused_by_name(value):
    with pytest.raises(InputError, match="ecut"):
        parse_quantity(value, "energy", "ecut")


@settings(derandomize=True, max_examples=100, database=None)
@given(st.floats(1e-30, 1e30), st.sampled_from(["energy", "length", "time", "force", "duration"]))
def test_written_quantities_read_back_exactly(value, kind):
    assert parse_quantity(format_quantity(value, kind), kind, "x") == value
