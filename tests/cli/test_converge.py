import json
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk, fcc111, graphene, molecule

from daskisdf import DaskISDF
from daskisdf.analysis.convergence import Point, Scan
from daskisdf.io.atoms import structure_of
from daskisdf.jobs import ladders

MOLECULE = "converge h2.xyz --cell 5 --xc B3LYP --dispersion D3 --pseudopotentials gth-blyp"


def choice(energies, setting="kpts", witnesses=2, **tolerances):
    """The index that is chosen; None is an SCF that failed."""
    points = [
        Point(1, (1, 1, 1), {}, "failed")
        if energy is None
        else Point(1, (1, 1, 1), {"energy": energy, "force": np.array([0, 10 * energy])})
        for energy in energies
    ]
    scan = Scan(setting, {"energy": 1.0} | tolerances, witnesses, tuple(points))
    return scan.choice and points.index(scan.choice)


def test_a_choice_needs_finer_points_that_all_agree():
    assert choice([9, 3, 0.5, 0.1, 0]) == 2
    assert choice([9, 3, 0.1, 0]) is None
    assert choice([9, 3, 0.5, 0.1, 0], witnesses=3) is None
    assert choice([0, 5, 0.2, -0.2, 0]) == 2  # the first agrees by chance
    assert choice([9, 0.95, 0.3, 0.1, 0]) == 2  # the last point has an error of its own
    assert choice([9, 0.5, 0.05, 0.01, 0], force=1.0) == 2


def test_a_slow_decay_with_the_cutoff_is_not_taken_for_its_end():
    energies = 4 * 0.8 ** np.arange(12)
    for count in range(3, 13):
        index = choice(energies[:count], "ecut")
        assert index is None or energies[index] <= 1
    assert index == 7


def test_no_choice_rests_on_a_failed_scf():
    assert choice([0, 0, 0, None]) is None
    assert choice([0, 0, None, 0]) is None
    assert choice([0, None, 0, 0, 0]) == 2


@pytest.mark.parametrize(
    ("atoms", "expected"),
    [
        (bulk("Cs"), (8, 8, 8)),
        (bulk("Mg"), (8, 8, 4)),
        (graphene(vacuum=1.68), (8, 8, 5)),
        (graphene(vacuum=4), (8, 8, 1)),
        (fcc111("Pt", (2, 1, 3), vacuum=5), (4, 8, 1)),
        (molecule("H2O", vacuum=2.5), None),
    ],
)
def test_meshes_are_evenly_spaced_and_spare_the_vacuum(atoms, expected):
    atoms.pbc = True
    axes = ladders.sampled_axes(structure := structure_of(atoms), ())
    assert (ladders.meshes(structure, axes, 8)[-1] if axes.any() else None) == expected


def test_a_molecule_gets_a_cutoff_and_gamma(daskisdf):
    done = daskisdf(f"{MOLECULE} --tolerance 1 eV --stress-tolerance 1 GPa --json")
    data = json.loads(done.stdout)
    assert (done.exit_code, data["xc"], data["recommended"]["kpts"]) == (0, "BLYP", [1, 1, 1])
    assert len(data["ecut_scan"]) == 3
    assert "kpts_scan" not in data
    assert "stress_tolerance had no effect" in " ".join(data["notes"])
    assert Path(data["plot"]).read_bytes().startswith(b"\x89PNG")
    assert daskisdf(f"check h2.xyz {data['flags']}").exit_code == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--max-ecut 8 Ha", "Raise --max-ecut"), ("--max-iterations 1", "ended in a failure")],
)
def test_nothing_is_recommended_from_a_scan_that_did_not_converge(daskisdf, flags, message):
    done = daskisdf(f"{MOLECULE} {flags} --json -o scan.svg")
    data = json.loads(done.stdout)
    assert (done.exit_code, data["converged"], data["recommended"]) == (3, False, None)
    assert message in data["error"]
    assert "flags" not in data


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--scan kpts", "give the cutoff"),
        ("--scan kpts --ecut 5 Ha", "no mesh to scan"),
        ("--tolerance 0", "at least"),
        ("--charge 1", "odd"),
        ("--gap-tolerance 1 eV --kpts-shift 1 1 1", "misses Gamma"),
        ("-o plot.txt", "must end in"),
    ],
)
def test_bad_input_is_refused_before_the_scan(daskisdf, flags, message):
    done = daskisdf(f"{MOLECULE} {flags}")
    assert (done.exit_code, message in done.stderr) == (2, True), done.stderr
    assert [path.name for path in Path().iterdir()] == ["h2.xyz"]


@pytest.mark.slow
@pytest.mark.parametrize(("symbol", "is_metal"), [("Si", False), ("Al", True)])
def test_the_recommended_settings_meet_the_tolerance(daskisdf, symbol, is_metal):
    atoms, tolerance = bulk(symbol), 0.06
    atoms.write("bulk.cif")
    data = json.loads(daskisdf(f"converge bulk.cif --tolerance {tolerance} --json").stdout)
    chosen = data["recommended"]
    assert ("smearing" in chosen) == is_metal

    def energy(**changes):
        atoms.calc = DaskISDF(xc="PBE", **chosen | changes)
        return atoms.get_potential_energy(force_consistent=True) / len(atoms)

    scanned = next(x for x in data["kpts_scan"] if x["kpts"] == chosen["kpts"])
    assert energy() == pytest.approx(scanned["free_energy_eV_per_atom"], abs=1e-5)
    assert abs(energy() - energy(ecut="30 Ha")) < tolerance
    assert abs(energy() - energy(kpts=(14, 14, 14))) < tolerance
