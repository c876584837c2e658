"""Files as people save them."""

import gzip
import re

import pytest
from input_samples import ESPRESSO, JOB, ROOT, SAMPLES, assert_same_atoms

from daskisdf.cluster.description import Description
from daskisdf.errors import InputError
from daskisdf.io import text as text_module
from daskisdf.io.job import read_job
from daskisdf.io.structures import cif_syntax, lines, read_structure
from daskisdf.io.structures.reading import parse_structure
from daskisdf.io.tables import read_table
from daskisdf.io.text import MAX_FILE_BYTES, parse_toml, read_text, read_verbatim
from daskisdf.jobs.parameters import PARAMETERS
from daskisdf.settings import Settings


def accented(text):
    return re.sub("Rock|Rutile|piece|Molten", "\u00c5ngstr\u00f6m's", text)


def curly(text):
    text = re.sub(r"'([^'\n]*)'", "\u2018\\1\u2019", text)
    return re.sub(r'"([^"\n]*)"', "\u201c\\1\u201d", text)


WAYS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: accented(text).encode("utf-16"),
    "utf-16 without mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "latin-1": lambda text: accented(text).encode("latin-1"),
    "windows quotes": lambda text: curly(text).encode("cp1252"),
    "two encodings": lambda text: (
        accented(text).replace("-", "\u2212").encode().replace("\u00f6".encode(), b"\xf6")
    ),
    "gzip": lambda text: gzip.compress(text.encode()),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: re.sub(" +", "\t", text),
    "single spaces": lambda text: re.sub(" +", " ", text),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0"),
    "no-break spaces in values": lambda text: re.sub(r"(?<=\d) (?=[A-Z])", "\u00a0", text),
    "trailing spaces": lambda text: text.replace("\n", " \t\n"),
    "blank lines around": lambda text: f"\n \n{text}\n\n\t\n",
    "blank lines between": lambda text: text.replace("\n", "\n\n"),
    "no last line end": lambda text: text.rstrip(),
    "end-of-file mark": lambda text: text + "\x1a",
    "upper case": str.upper,
    "lower case": str.lower,
    "fortran": lambda text: re.sub(r"(\d\.\d+)(?![\dd])", r"\1d0", text),
    "exponents": lambda text: re.sub(r"(\d\.\d+)(?![\dd])", r"\1E+00", text),
    "quotes": curly,
    "minus": lambda text: text.replace("-", "\u2212"),
    "dash": lambda text: text.replace("-", "\u2013"),
}


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("way", WAYS)
def test_structures_read_the_same(way, tmp_path):
    for name, text in SAMPLES.items():
        clean = read_structure(saved(tmp_path / "clean", text))
        assert_same_atoms(read_structure(saved(tmp_path / name, WAYS[way](text))), clean)


@pytest.mark.parametrize("way", WAYS)
def test_jobs_read_the_same(way, tmp_path):
    def meaning(content):
        job = read_job(saved(tmp_path / "job", content), models=PARAMETERS)
        settings = Settings.parse(job.settings | {"pseudopotentials": None})
        return job.command, settings, PARAMETERS[job.command].parse(job.parameters)

    saved(tmp_path / "1", SAMPLES["salt.xsf"])
    (tmp_path / "2").symlink_to(ESPRESSO / "pseudo/O.gth")
    espresso = (ESPRESSO / "o2-triplet.in").read_text().replace("O.gth", "2")
    for text in (JOB, espresso.replace("'pseudo'", "'.'")):
        assert meaning(WAYS[way](text)) == meaning(text)


@pytest.mark.parametrize("way", WAYS)
def test_cluster_files_read_the_same(way, tmp_path):
    def meaning(content):
        return Description.parse(read_table(saved(tmp_path / "cluster", content), Description))

    text = (ROOT / "deploy/slurm.toml").read_text()
    assert meaning(WAYS[way](text)) == meaning(text)


def test_a_bad_value_in_a_cluster_file_names_its_line(tmp_path):
    path = saved(tmp_path / "cluster", "system = 'slurm'\n\nWalltime = '2:00'\n")
    with pytest.raises(InputError, match="cluster: line 3: walltime = '2:00' is ambiguous"):
        read_table(path, Description)


def read_toml(path):
    return parse_toml(read_verbatim(path), path)


def test_valid_toml_is_left_as_it_is(tmp_path):
    text = "name = 'Ann\u2019s run \u2013 1.0d0, True'\n"
    assert read_toml(saved(tmp_path / "a", text)) == {"name": text[8:-2]}


def test_bad_toml_names_its_line(tmp_path):
    with pytest.raises(InputError, match=r"line 2.*'ecut = 20 Ha'.*in quotes"):
        read_toml(saved(tmp_path / "a", "xc = 'PBE'\necut = 20 Ha\nbands = 4\n"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"- of UlmASE-Trajectory", "ASE trajectory"),
        (b"\x80\x04\x95\x0b\x00\x00\x00\x00\x00\x00\x00\x8c\x02os", "binary"),
        (b"\x1f\x8b\x08 cut short", "cannot be read"),
        ("salt".encode("utf-16")[:-1], "damaged UTF-16"),
    ],
)
def test_what_is_not_text_is_named(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_text(saved(tmp_path / "a", content))


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)


def test_size_is_limited_before_and_after_unpacking(tmp_path, monkeypatch):
    with (tmp_path / "sparse").open("wb") as file:
        file.truncate(8 * MAX_FILE_BYTES)
    with pytest.raises(InputError, match="limit on file size"):
        read_text(tmp_path / "sparse")
    monkeypatch.setattr(text_module, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="limit on file size"):
        read_text(saved(tmp_path / "packed", gzip.compress(b" " * 2000)))


def test_control_characters_are_escaped_in_messages(tmp_path):
    with pytest.raises(InputError) as refusal:
        read_structure(saved(tmp_path / "a", "1\n\n\x1b[2J 0 0 0\n"))
    assert str(refusal.value).isprintable()


def test_a_nul_byte_is_refused_with_its_line(tmp_path):
    with pytest.raises(InputError, match="line 6 holds a NUL"):
        read_structure(saved(tmp_path / "a", SAMPLES["salt.vasp"].replace("Na Cl", "Na\0Cl")))


@pytest.mark.parametrize(
    ("module", "limit", "name", "message"),
    [
        (lines, "MAX_LINES", "salt.vasp", "10 lines"),
        (lines, "MAX_CHARACTERS", "salt.pwi", "limit for this format"),
        (cif_syntax, "MAX_VALUES", "rutile.cif", "10 values"),
    ],
)
def test_formats_that_are_held_whole_have_lower_limits(module, limit, name, message, monkeypatch):
    monkeypatch.setattr(module, limit, 10)
    with pytest.raises(InputError, match=message):
        parse_structure(SAMPLES[name])
