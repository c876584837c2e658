"""The index in the package, and the files that it stands for where they are at hand."""

import gzip
import re
from pathlib import Path

import numpy as np
import pytest
from ase.data import chemical_symbols

from daskisdf.pseudo import dojo, parse
from daskisdf.pseudo.atom import least_cutoff, solve_atom

FILES = Path(__file__).parents[3] / "shared/public/dojo"


def test_the_index_covers_what_its_refusal_says():
    assert list(dojo.index()) == [*chemical_symbols[1:58], *chemical_symbols[71:85], "Rn"]
    assert dojo.entry("Al").hints == {"low": 16, "normal": 20, "high": 26}
    for symbol, entry in dojo.index().items():
        assert entry.hints["low"] <= entry.hints["normal"] <= entry.hints["high"]
        assert re.fullmatch(rf"{symbol}/\S+\.upf [0-9a-f]{{64}}", f"{entry.path} {entry.sha256}")


@pytest.mark.slow
@pytest.mark.skipif(not FILES.exists(), reason="needs PseudoDojo's files")
@pytest.mark.parametrize("symbol", dojo.index())
def test_each_file_gives_the_atom_that_it_was_made_from(symbol, tmp_path, monkeypatch):
    monkeypatch.setenv("DASKISDF_DATA", str(tmp_path))
    dojo.folder().mkdir()
    content = gzip.decompress((FILES / f"{symbol}.upf.gz").read_bytes())
    (dojo.folder() / f"{symbol}.upf").write_bytes(content)
    source = dojo.source(symbol)
    pseudo, entry = parse(symbol, source), dojo.entry(symbol)
    r, dr, charge = (
        np.array(re.search(rf"<{tag}\s[^>]*>([^<]*)", source.text)[1].split(), dtype=float)
        for tag in ("PP_R", "PP_RAB", "PP_RHOATOM")
    )
    q = np.linspace(0, 8, 41)
    own = np.sinc(np.outer(q, r) / np.pi) @ (charge * dr)
    assert pseudo.valence == entry.valence
    # Ours is confined, which squeezes the outermost shell.
    assert solve_atom(pseudo).density(q) == pytest.approx(own, abs=0.05 * pseudo.valence)
    assert least_cutoff(pseudo) < entry.hints["low"]
