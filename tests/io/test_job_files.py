import pytest
from input_samples import SAMPLES

from daskisdf.errors import InputError
from daskisdf.io.job import read_job
from daskisdf.jobs.parameters import PARAMETERS
from daskisdf.settings import Settings


@pytest.fixture
def read(tmp_path):
    (tmp_path / "POSCAR").write_text(SAMPLES["salt.vasp"])
    (tmp_path / "h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 1\n")

    def job_of(text, structure="POSCAR", **options):
        (tmp_path / "job").write_text(f"structure = '{structure}'\n{text}")
        return read_job(tmp_path / "job", models=PARAMETERS, **options)

    return job_of


@pytest.mark.parametrize(
    "text",
    [
        "command = 'md'\necut = '20 Ha'\nsteps = 5\ntemperature = 300",
        "ECUT = '20 Ha'\nSteps = 5\ntemperature = 300",
        "[settings]\necut = '20 Ha'\n[md]\nsteps = 5\ntemperature = 300",
        "command = 'MD'\necut = '20 Ha'\n[md]\nsteps = 5\ntemperature = 300",
    ],
)
def test_ways_to_write_one_job(read, text):
    job = read(text)
    assert (job.command, job.format, str(job.atoms.symbols)) == ("md", "job", "NaCl")
    assert (job.settings, job.parameters) == ({"ecut": "20 Ha"}, {"steps": 5, "temperature": 300})


def test_paths_start_at_the_job_file(read, tmp_path):
    job = read("store = 'a.zarr'\n[pseudopotentials]\nNa = 'Na.upf'\ncl = 'gth-pbe'")
    assert job.parameters == {"store": str(tmp_path / "a.zarr")}
    assert job.settings["pseudopotentials"] == {"Na": str(tmp_path / "Na.upf"), "Cl": "gth-pbe"}
    (tmp_path / "sg15").mkdir()
    assert read("pseudopotentials = 'sg15'").settings["pseudopotentials"] == str(tmp_path / "sg15")


def test_what_is_given_beside_the_file_wins(read):
    text = "vacuum = 2\nxc = 'pbe'\nbands = 3"
    assert read(text, "h2.xyz").atoms.cell.lengths() == pytest.approx([4, 4, 5])
    job = read(text, "h2.xyz", cell="7", vacuum=None, overrides={"xc": "hf"})
    assert job.atoms.cell.lengths() == pytest.approx([7, 7, 7])
    assert job.settings == {"xc": "hf", "bands": 3}


def test_a_flag_replaces_a_bad_value(read):
    assert read("ecut = 20", overrides={"ecut": "20 Ha"}).settings == {"ecut": "20 Ha"}


@pytest.mark.parametrize("ecut", ["'20Ha'", "'20 hartree'", "'40 ry'", "'544.2277 eV'", "544.2277"])
def test_ways_to_write_a_unit(read, ecut):
    assert Settings.parse(read(f"ecut = {ecut}").settings).ecut == pytest.approx(20)


@pytest.mark.parametrize("moments", ["[0, -1.5]", "{ cl = -1.5 }", "'Cl=-1.5'"])
def test_moments(read, moments):
    assert list(read(f"moments = {moments}").atoms.get_initial_magnetic_moments()) == [0, -1.5]


def test_a_mesh_beside_the_file_replaces_the_shift_of_a_dictionary(read):
    text = "kpts = { size = [2, 2, 2] }"
    assert read(text).settings == {"kpts": [2, 2, 2], "kpts_shift": [1, 1, 1]}
    assert read(text, overrides={"kpts": "4 4 4"}).settings == {"kpts": "4 4 4"}
    job = read("kpts_shift = [1, 1, 1]", overrides={"kpts": "size=2x2x2,gamma=true"})
    assert job.settings == {"kpts": [2, 2, 2], "kpts_shift": [0, 0, 0]}


def test_a_bare_structure_is_a_job_without_a_command(read, tmp_path):
    job = read_job(tmp_path / "POSCAR", overrides={"ecut": "9 Ha", "steps": 3})
    assert (job.command, job.format, job.settings) == (None, "structure", {"ecut": "9 Ha"})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ecutt = 500", "line 2: .*Did you mean 'ecut'"),
        ("xc = 'pbe'\n# ecut = 30\n[settings]\nECUT = 20", "line 5: ecut .*Ry"),
        ("[md]\ntimestep = '0,5 fs'", "line 3: timestep .*comma"),
        ("timestpe = 1", "Did you mean 'timestep'"),
        ("encut = 500", "Did you mean 'ecut'"),
        ("calculation = 'md'", "Did you mean 'command'"),
        ("workers = 4", "--workers"),
        ("command = 'relx'", "Did you mean 'relax'"),
        ("command = 'relax'\ntimestep = 1", "timestep belongs to md"),
        ("steps = 5", "does not say what to run"),
        ("xc = 'pbe'\nXC = 'hf'", "xc is given twice"),
        ("bands = 4\nnbands = 5", "bands is given twice"),
        ("nbands = 0", "line 2: bands must be at least 1"),
        ("[md]\n[relax]", "command is given twice"),
        ("moments = [1]", "line 2: .*list of 2 numbers"),
        ("moments = { Fe = 1 }", "'Fe', which the structure lacks"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
