"""A core density that the cutoff leaves with negative ripples, against pw.x 7.5 on this input."""

import pytest
from upf_files import write_upf

from daskisdf.io.atoms import structure_of
from daskisdf.io.job import read_job
from daskisdf.scf.born_oppenheimer import BornOppenheimer
from daskisdf.settings import Settings

INPUT = """\
&control pseudo_dir='.', disk_io='none' /
&system ibrav=1, celldm(1)=10, nat=2, ntyp=1, ecutwfc=4, nosym=.true., {} /
&electrons conv_thr=1e-9 /
ATOMIC_SPECIES
H 1 H.upf
ATOMIC_POSITIONS bohr
H 0.1 0.2 0.3
H 0.5 0.9 1.6
K_POINTS gamma
"""


@pytest.mark.parametrize(
    ("keywords", "rydberg"),
    [("input_dft='pbe'", -4.19317813), ("nspin=2, tot_magnetization=0", -4.20307133)],
)
def test_crests_and_troughs_count_as_in_pwx(tmp_path, keywords, rydberg):
    write_upf(tmp_path / "H.upf", "H", core=1)
    (tmp_path / "pw.in").write_text(INPUT.format(keywords))
    job = read_job(tmp_path / "pw.in", overrides={"threads": 1})
    structure = structure_of(job.atoms)
    result = BornOppenheimer(structure, Settings.parse(job.settings)).evaluate(structure.positions)
    assert result.free_energy == pytest.approx(rydberg / 2, abs=2e-6)
