import contextlib
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daskisdf import InputError
from daskisdf.settings import Settings, UserSettings

EVERYDAY = {
    "XC": "pbe0",
    "Ecut": 400,
    "exchange-cutoff": "60 ry",
    "kpts": np.array([2, 2, 1]),
    "grid": "24x24x45",
    "bands": np.int64(8),
    "smearing": "Fermi_Dirac",
    "smearing_width": np.float64(0.1),
    "charge": "\u22121",
    "dispersion": "d2",
    "rank": "8",
    "weight": "1.5d0",
    "pseudopotentials": {"si": Path("a/Si.upf")},
    "seed": str(2**62 + 1),
}


def test_values_as_people_write_them():
    read = Settings.parse(EVERYDAY)
    assert (read.xc, read.dispersion, read.smearing) == ("PBE0", "D2", "fermi-dirac")
    assert (read.kpts, read.grid, read.bands) == ((2, 2, 1), (24, 24, 45), 8)
    assert (read.exchange_cutoff, read.charge, read.rank, read.weight) == (30, -1, 8, 1.5)
    assert read.ecut == pytest.approx(14.69973)
    assert read.pseudopotentials == {"Si": "a/Si.upf"}
    assert read.seed == 2**62 + 1


def test_settings_survive_json_unchanged():
    read = Settings.parse(EVERYDAY)
    assert Settings.parse(json.loads(json.dumps(read.as_input()))) == read


def test_none_turns_off_an_option_but_is_a_choice_of_the_divergence():
    read = Settings(ecut="5 Ha", smearing="None", exchange_divergence="None", rank=None)
    assert (read.smearing, read.exchange_divergence, read.rank) == (None, "none", "auto")


def test_pseudopotentials_on_one_line():
    read = Settings(ecut="5 Ha", pseudopotentials="si=my files/a,b.upf, O = GTH-PBE-q6")
    assert read.pseudopotentials == {"Si": "my files/a,b.upf", "O": "GTH-PBE-q6"}


def test_second_names_give_the_first():
    ours = Settings(ecut="5 Ha", bands=8, exact_fraction=0.3, exchange="exact")
    assert Settings(ecut="5 Ha", NBANDS=8, exx_fraction=0.3, exchange="Direct") == ours
    assert Settings.parse(ours.as_input() | {"nbands": "8", "exx-fraction": None}) == ours


def test_replace_takes_atomic_units_and_checks_them():
    first = Settings(ecut="5 Ha")
    assert first.replace(ecut=7.0, exchange_cutoff=9.0).exchange_cutoff == 9
    with pytest.raises(InputError, match="between ecut"):
        first.replace(exchange_cutoff=21.0)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"ecut": None}, "ecut is required"),
        ({"ecut": 20}, '"20 Ha" or "20 Ry"'),
        ({"exchange_cutoff": "15"}, '"15 Ha" or "15 Ry"'),
        ({"ecut": "1e6 Ha"}, "at most 1000 Ha"),
        ({"exchnage": "isdf"}, "Did you mean 'exchange'"),
        ({"ENCUT": 400}, "Did you mean 'ecut'"),
        ({"ECUT": 400}, "given twice"),
        ({"bands": 4, "nbands": 5}, "bands is given twice, as 4 and as nbands = 5"),
        ({"exx_fraction": 0.3, "exact_fraction": 0.25}, "given twice"),
        ({"kpts": {"size": (2, 2, 2), "density": 3}}, "Keep one"),
        ({"kpts": {"path": "GX"}}, "size or density"),
        ({"kpts": "2 2 2 gamma=true"}, "size=4x4x4"),
        ({"kpts": {"density": 3, "gamma": True}, "kpts_shift": (1, 0, 0)}, "contradicts"),
        ({"moments": "Fe=up"}, "moments of Fe"),
        ({"moments": [[0, 0, 1]]}, "moments"),
        ({"magmom": 2}, "Did you mean 'moments'"),
        ({"xc": "HSE6"}, "Did you mean 'HSE06'"),
        ({"bands": 4.5}, "whole number"),
        ({"kpts": 4}, "three integers"),
        ({"kpts": (2, 0, 2)}, "at least 1"),
        ({"grid": (10**5, 4, 4)}, "at most"),
        ({"probes": 1}, "2 or more"),
        ({"exact_fraction": 25}, "at most 1"),
        ({"xc": "PBE", "exact_fraction": 0.25}, "PBE0"),
        ({"xc": "PBE0", "omega": 0.11}, "HSE06"),
        ({"smearing": "gaussian"}, "needs a smearing_width"),
        ({"smearing_width": 0.1}, "needs a smearing,"),
        ({"mixing": "Broyden"}, "Did you mean 'pulay'"),
        ({"mixing_beta": 0}, "positive"),
        ({"mixing_beta": 1.2}, "at most 1"),
        ({"threads": 0}, "at least 1"),
        ({"dispersion_scale": 0.6}, "D2"),
        ({"density_cutoff": "30 Ha"}, "40 Ha"),
        ({"exchange_cutoff": "9 Ha"}, "between ecut"),
        ({"pseudopotentials": {"Xx": "a.upf"}}, "not the symbol"),
    ],
)
def test_refusals_name_the_remedy(values, message):
    with pytest.raises(InputError, match=message):
        UserSettings.parse({"ecut": "10 Ha"} | values)


@pytest.mark.parametrize("name", Settings.model_fields)
def test_no_setting_takes_nonsense(name):
    signed = name in ("charge", "magnetization")
    truths = [] if name in ("symmetry", "stress") else [True, np.True_]
    for value in [float("nan"), float("inf"), *truths, 1e30, -1e30 if signed else -1]:
        with pytest.raises(InputError, match=name):
            Settings.parse({"ecut": "10 Ha", name: value})


ANYTHING = st.recursive(
    st.none() | st.floats() | st.integers() | st.text(max_size=8) | st.binary(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=4,
)


@settings(derandomize=True, max_examples=200, database=None, deadline=None)
@given(st.sampled_from(UserSettings.names()), ANYTHING)
def test_any_value_is_refused_or_survives_a_round_trip(name, value):
    read = None
    with contextlib.suppress(InputError):
        read = UserSettings.parse({"ecut": "10 Ha", name: value})
    assert read is None or UserSettings.parse(read.as_input()) == read
