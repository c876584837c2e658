import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from synthetic_runs import write_store

from daskisdf import InputError
from daskisdf.analysis import write_report
from daskisdf.analysis.report.plots import outline

MARKUP = '</title><script>document.title="run"</script><img src=x> {{ 7*7 }} $\\bad$'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.images, self.text = set(), {}, ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "img":
            self.images[dict(attrs).get("alt")] = dict(attrs)["src"]

    def handle_data(self, data):
        self.text += data


def report_of(folder, name="run.zarr", skip=0, **options):
    write_store(folder / name, **options)
    return Page(write_report(folder / name, folder / "run.html", skip=skip).read_text("utf-8"))


@pytest.mark.slow
def test_dynamics_with_multiple_time_steps(tmp_path):
    page = report_of(tmp_path, steps=200, mts=4, skip="0.1 ps")
    assert len(page.images) == 8
    assert all(source.startswith("data:image/svg+xml") for source in page.images.values())
    for text in ("3.0e-05 ±", "over 38 frames", "before 100 fs", "C2Si2", "6 Ha", "not diffusive"):
        assert text in page.text
    assert "unfinished" not in page.text
    assert "nan" not in page.text.split()
    with pytest.raises(InputError, match="end of the run, 400 fs"):
        write_report(tmp_path / "run.zarr", tmp_path / "run.html", skip="1 ps")


@pytest.mark.slow
def test_one_frame_of_dynamics_says_what_is_missing(tmp_path):
    page = report_of(tmp_path, steps=0, status="unfinished")
    assert "Power spectrum" not in page.images
    assert "A power spectrum needs at least 8" in page.text
    assert "unfinished" in page.text


@pytest.mark.slow
def test_unconverged_relaxation_says_so_and_ignores_fixed_atoms(tmp_path):
    fixed = np.arange(12).reshape(4, 3) > 0
    page = report_of(tmp_path, kind="relax", steps=3, status="unconverged", fixed=fixed, spins=2)
    assert "did not converge" in page.text
    assert f"{0.3 * np.sin(1.3):.4f} eV/Å" in page.text
    assert "Largest force" in page.images
    assert "Temperature" not in page.images


def test_titles_and_file_names_stay_text(tmp_path):
    page = report_of(tmp_path, name="<b>&amp;.zarr", kind="scf", steps=0, title=MARKUP)
    assert not page.tags & {"script", "b", "link"}
    assert set(page.images) == {"Radial distribution", "Density of states"}
    assert page.text.count(MARKUP) == 5
    assert "<b>&amp;.zarr" in page.text


def test_only_a_report_is_replaced_unasked(tmp_path):
    store, out = tmp_path / "run.zarr", tmp_path / "run.html"
    write_store(store, kind="scf", steps=0)
    out.write_text("mine")
    with pytest.raises(InputError, match="exists"):
        write_report(store, out)
    assert out.read_text() == "mine"
    write_report(store, out, overwrite=True)
    assert write_report(store, out) == out


def test_a_long_curve_keeps_its_spikes():
    y = np.zeros(100_000)
    y[[12_345, 54_321, 70_000]] = 1, -1, np.nan
    x, kept = outline(np.arange(len(y)), y)
    assert len(x) <= 2002
    assert x[kept != 0].tolist() == [12_345, 54_321]


@pytest.mark.browser
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_chromium_shows_markup_as_text(tmp_path):
    report_of(tmp_path, title=MARKUP)
    flags = ["--headless", "--no-sandbox", "--disable-background-networking", "--dump-dom"]
    command = ["chromium", *flags, f"--user-data-dir={tmp_path}/profile", f"{tmp_path}/run.html"]
    page = Page(subprocess.run(command, capture_output=True, text=True, timeout=90).stdout)
    assert "script" not in page.tags
    assert page.text.count(MARKUP) == 5
    assert len(page.images) == 8
