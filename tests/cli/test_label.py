import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from daskisdf import DaskISDF, InputError
from daskisdf.io.frames import read_frames
from daskisdf.jobs.label.dataset import Dataset
from daskisdf.pseudo import dojo
from daskisdf.pseudo.tables import table_entry

LABEL = "label in.xyz out.xyz --ecut 3 Ha --xc PBE --threads 1 --json"
NO_BOX = {"cell": None, "vacuum": None}


def hydrogen(bond=0.8, side=3.0, **info):
    return Atoms("H2", [(0, 0, 0), (0.1, 0, bond)], cell=[side] * 3, pbc=True, info=info)


def answer_of(done, status=0):
    assert done.exit_code == status, done.stderr
    return json.loads(done.stdout)


def test_frames_keep_their_order_and_their_own_data_and_a_failure_costs_no_other(daskisdf):
    first, ion = hydrogen(config_type="a dimer", virial=np.eye(3)), hydrogen(1.0, 3.3, charge=1)
    first.arrays["site"] = np.array([7, 8])
    first.calc = SinglePointCalculator(first, energy=1.5, forces=np.ones((2, 3)))
    ion.set_initial_magnetic_moments([0.5, 0.5])
    helium = Atoms("He", cell=[2.8, 3, 3.1], pbc=True)
    ase.io.write("in.xyz", [first, hydrogen(0.1), ion, helium])

    answer = answer_of(daskisdf(LABEL), status=4)
    assert (answer["status"], answer["converged"], answer["labelled"]) == ("incomplete", False, 3)
    assert [each["frame"] for each in answer["failed"]] == [1]
    frames = ase.io.read("out.xyz", ":")
    assert [str(each.symbols) for each in frames] == ["H2", "H2", "H2", "He"]
    assert frames[1].calc is None
    assert "overlap" in frames[1].info["label_error"]
    assert (frames[0].info["config_type"], list(frames[0].arrays["site"])) == ("a dimer", [7, 8])
    assert frames[0].info["input_energy"] == 1.5
    assert "virial" not in frames[0].info
    assert all(each.info["label_settings"] == answer["settings"] for each in frames)

    ion.calc = DaskISDF(ecut="3 Ha", xc="PBE", charge=1, threads=1)
    assert frames[2].get_stress() == pytest.approx(ion.get_stress(), abs=1e-7)
    assert frames[2].get_potential_energy() == pytest.approx(ion.get_potential_energy(), abs=1e-7)
    assert frames[2].get_forces() == pytest.approx(ion.get_forces(), abs=1e-7)
    assert (frames[2].info["charge"], frames[2].get_magnetic_moment()) == (1, pytest.approx(1))


def test_a_run_goes_on_only_with_the_same_frames_and_settings(daskisdf):
    frames = [hydrogen(0.8), hydrogen(0.9)]
    ase.io.write("in.xyz", frames)
    assert answer_of(daskisdf(f"{LABEL} --max-time 1e-6"), status=75)["labelled"] == 0
    failed = answer_of(daskisdf(f"{LABEL} --max-iterations 1"), status=4)["failed"]
    assert ["did not converge" in each["error"] for each in failed] == [True, True]
    assert "energy=" not in Path("out.xyz").read_text()
    assert answer_of(daskisdf(LABEL))["computed_now"] == 2
    whole, journal = Path("out.xyz").read_text(), Path("out.xyz.journal")
    assert whole.count(" energy=") == 2

    # As after a kill in the middle of both writes.
    journal.write_bytes(journal.read_bytes()[:-20])
    Path("out.xyz").write_text(whole[: len(whole) // 3])
    assert answer_of(daskisdf(LABEL))["computed_now"] == 1
    assert Path("out.xyz").read_text() == whole

    for flags, cause in [
        ("--smearing gauss --smearing-width 0.1 eV", "smearing was the default and is gaussian"),
        ("--pseudopotentials gth-lda", "the pseudopotential of H was GTH-PBE"),
        ("--charge 0", "charge was the default"),
    ]:
        assert cause in answer_of(daskisdf(f"{LABEL} {flags}"), status=2)["error"]
    for others, cause in ([frames[0], hydrogen(0.91)], "frame 1 has"), (frames[:1], "of 2 frames"):
        ase.io.write("in.xyz", others)
        assert cause in answer_of(daskisdf(LABEL), status=2)["error"]
    assert Path("out.xyz").read_text() == whole

    ase.io.write("in.xyz", frames)
    Path("out.xyz").write_text("my own notes")
    assert answer_of(daskisdf(LABEL))["computed_now"] == 0
    assert Path("out.xyz").read_text() == whole
    assert Path("out.xyz.1.bak").read_text() == "my own notes"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("h2.xyz h2.xyz --overwrite", "is the input"),
        ("h2.xyz taken.xyz", "exists"),
        ("h2.xyz out.traj", "extended XYZ"),
        ("h2.xyz out.xyz --moments Fe=1", "no frame has"),
        ("h2.xyz out.xyz --charge 2", "No frame can be computed"),
        ("gap.xyz out.xyz", "a blank line follows frame 0"),
        ("cut.xyz out.xyz", "ASE cannot read"),
    ],
)
def test_a_refusal_writes_nothing(daskisdf, line, cause):
    text = Path("h2.xyz").read_text()
    for name, content in {
        "taken": text,
        "gap": f"{text}\n{text}",
        "cut": text + text[:-14],
    }.items():
        Path(f"{name}.xyz").write_text(content)
    before = {path: path.read_text() for path in Path().iterdir()}
    assert cause in answer_of(daskisdf(f"label {line} --ecut 3 Ha --json"), status=2)["error"]
    assert {path: path.read_text() for path in Path().iterdir()} == before


def test_automatic_choices_are_the_same_for_a_small_and_a_large_frame():
    from daskisdf.scf.sizes import plan

    frames = [hydrogen(), hydrogen().repeat(6)]
    dataset = Dataset(frames, {"ecut": "3 Ha", "kpts": {"density": 0.8}}, NO_BOX)
    small, large = dataset.job(0), dataset.job(1)
    assert plan(small.structure, small.settings.replace(exchange="auto")).exchange == "exact"
    for job in small, large:
        assert (job.settings.exchange, job.settings.exchange_cutoff) == ("isdf", "full")
    assert (small.settings.kpts, large.settings.kpts) == ((2, 2, 2), (1, 1, 1))
    assert (dataset.record["exchange"], dataset.record["exchange_cutoff"]) == ("isdf", "full")


def test_a_hint_is_the_largest_over_all_frames_and_a_missing_element_fails_only_its_own(
    monkeypatch,
):
    def source(symbol):
        dojo.entry(symbol)  # refuses an element that the table lacks
        return table_entry(symbol, "GTH-PBE")

    monkeypatch.setattr(dojo, "source", source)
    frames = [Atoms(symbol, cell=[3, 3, 3], pbc=True) for symbol in ("Si", "O", "U")]
    dataset = Dataset(frames, {"ecut": "low", "pseudopotentials": "pseudodojo"}, NO_BOX)
    hints = [dojo.entry(symbol).hints["low"] for symbol in ("Si", "O")]
    assert dataset.job(0).settings.ecut == hints[1] > hints[0]
    with pytest.raises(InputError, match=r"\bU\b"):
        dataset.job(2)


def test_a_frame_states_its_charge_and_spin_unless_a_flag_does():
    computed = hydrogen()
    computed.arrays["magmoms"] = np.array([1.0, 1.0])
    frames = [hydrogen(total_charge=1, multiplicity=2), hydrogen(multiplicity=1), computed]
    dataset = Dataset([*frames, hydrogen(charge=1, total_charge=0)], {"ecut": "3 Ha"}, NO_BOX)
    jobs = [dataset.job(index) for index in range(3)]
    assert [(x.settings.charge, x.settings.magnetization) for x in jobs[:2]] == [(1, 1), (0, None)]
    assert list(jobs[2].structure.moments) == [1, 1]
    with pytest.raises(InputError, match="contradict"):
        dataset.job(3)
    flags = {"ecut": "3 Ha", "charge": 0, "magnetization": 0, "moments": "He=1"}
    dataset = Dataset([*frames, Atoms("He", cell=[3, 3, 3], pbc=True)], flags, NO_BOX)
    assert (dataset.job(0).settings.charge, dataset.job(0).settings.magnetization) == (0, 0)
    assert [dataset.job(n).structure.moments.sum() for n in (2, 3)] == [0, 1]


@pytest.mark.parametrize("name", ["in.traj", "in.db", "in.xyz.gz", "XDATCAR", "in.pdb", "in.cif"])
def test_every_frame_of_other_formats_is_read(tmp_path, name):
    ase.io.write(tmp_path / name, [hydrogen(0.8), hydrogen(0.9), hydrogen(1.0)])
    frames = read_frames(str(tmp_path / name))
    assert [each.positions[1, 2] for each in frames] == pytest.approx([0.8, 0.9, 1.0], abs=1e-4)
