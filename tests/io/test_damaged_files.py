"""Whatever is done to a file, it gives a good structure or an InputError. All draws are seeded."""

import math
import random
import re

import pytest
from input_samples import ESPRESSO, JOB, ROOT, SAMPLES

from daskisdf.cluster.description import Description
from daskisdf.errors import InputError
from daskisdf.io.espresso.arithmetic import calculate
from daskisdf.io.job import read_job
from daskisdf.io.structures import check_atoms, read_structure
from daskisdf.io.structures.symmetry import parse_triplet
from daskisdf.io.tables import read_table
from daskisdf.jobs.parameters import PARAMETERS
from daskisdf.settings import Settings

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ODD_WORDS = [
    *("", "0", "-1", "1e308", "1e-320", "999999", "nan", "9" * 30, "[]", "{}", "true"),
    *"\n'\"/=,(?H#;&\u00b2\u0663\u0130\u2028\x1c",
]
WHOLE = {**SAMPLES, "job": JOB} | {
    path.name: path.read_text().replace("'pseudo'", f"'{ESPRESSO}/pseudo'")
    for path in sorted(ESPRESSO.glob("*.in"))
}
many = pytest.mark.parametrize("count", [50, pytest.param(600, marks=pytest.mark.slow)])


def damaged(text, count):
    """Copies of `text` with up to three words or separators replaced; some are cut short."""
    draw = random.Random(0)
    whole = re.split(r"([\s,=:]+)", text)
    for _ in range(count):
        pieces = whole.copy()
        for index in draw.sample(range(len(pieces)), draw.randint(1, 3)):
            pieces[index] = draw.choice(draw.choice([ODD_WORDS, whole]))
        yield "".join(pieces[: draw.randrange(5 * len(pieces))])


def read_all(path):
    job = read_job(path, models=PARAMETERS)
    if job.command:
        Settings.parse(job.settings)
        PARAMETERS[job.command].parse(job.parameters)
    return job.atoms


def accepted(read, path, texts):
    for text in texts:
        path.write_text(text, encoding="utf-8")
        try:
            yield read(path)
        except InputError:
            continue


@many
@pytest.mark.parametrize("name", WHOLE)
def test_structures_and_jobs(name, count, tmp_path):
    (tmp_path / "1").write_text(SAMPLES["salt.xsf"])
    read = read_structure if name in SAMPLES else read_all
    structures = list(accepted(read, tmp_path / "a", damaged(WHOLE[name], count)))
    assert 0 < len(structures) < count
    for atoms in structures:
        check_atoms(atoms)


@many
def test_cluster_files(count, tmp_path):
    def read(path):
        return Description.parse(read_table(path, Description))

    text = re.sub("(?m)^#.*", "", (ROOT / "deploy/slurm.toml").read_text())
    assert 0 < len(list(accepted(read, tmp_path / "a", damaged(text, 2 * count)))) < 2 * count


def words(letters, longest):
    draw = random.Random(0)
    return ["".join(draw.choices(letters, k=draw.randint(0, longest))) for _ in range(2000)]


def test_arithmetic_gives_a_finite_number_or_none():
    values = [calculate(word) for word in words("01234999.+-*/^()ed", 12)]
    assert None in values
    assert math.isfinite(max(abs(value) for value in values if value is not None))


def test_symmetry_operations_give_a_matrix_or_an_input_error():
    shapes = set()
    for word in words("xyz+-+-012/.* ", 5):
        try:
            shapes.add(parse_triplet(f"x,{word},z").shape)
        except InputError:
            shapes.add(None)
    assert shapes == {(3, 4), None}
