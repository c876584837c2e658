"""Our page in the Dask dashboard."""

import math
import re
import shutil
import subprocess
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from clusters import command, eventually, md_arguments, need, process
from distributed import Client, LocalCluster

from daskisdf.cluster import dashboard_observer
from daskisdf.cluster.curves import curves, phases
from daskisdf.cluster.history import History
from daskisdf.cluster.options import DASHBOARD
from daskisdf.cluster.recorder import Recorder
from daskisdf.progress import ScfProgress, StepProgress

ITERATION = ScfProgress("hybrid", 1, 1, -1.0, np.float32(1e-3), 1e-8, {"poisson": np.float64(2)})
MARKUP = "<img src=x onerror=document.title=1>$$x$$"


def step(number, conserved=-1.0):
    return StepProgress(number, 10**5, 0.0, -1.5, conserved, 300.0, 0.1, 2, 3, 1e-6, {"fft": 3.0})


def history_of(events):
    history = History("")
    for event in events:
        history.add(event)
    return history


def test_a_long_run_is_kept_evenly_from_first_step_to_last_in_bounded_memory():
    history = history_of(event for n in range(7, 20_002) for event in (ITERATION, step(n)))
    steps = curves(history)["temperature"]["x"]
    assert DASHBOARD.most_steps / 2 <= len(steps) <= DASHBOARD.most_steps
    assert (steps[0], steps[-1]) == (7, 20_001)
    assert set(np.diff(steps[:-1])) == {32}
    assert len(history.iterations) == DASHBOARD.most_iterations


def test_steps_repeated_after_a_loss_replace_the_first_try():
    history = history_of(map(step, [0, 1, 2, 3, 2]))
    assert curves(history)["energy"]["x"] == [0, 1, 2]


def test_the_drift_is_in_mev_for_an_atom_and_skips_steps_without_an_energy():
    history = history_of([step(0, math.nan), step(1), step(2, math.nan), step(3, -0.998)])
    assert curves(history)["drift"] == {"x": [1, 3], "y": pytest.approx([0, 27.211386])}
    assert phases(history) == [("fft", 3.0)]


@pytest.mark.parametrize("prefix", ["", "/behind/proxy"])
def test_the_page_is_added_to_a_users_own_cluster(prefix):
    options = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"http_prefix": prefix}}
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", **options) as cluster,
        Client(cluster) as client,
    ):
        for _ in range(DASHBOARD.most_runs + 1):
            dashboard_observer(client, MARKUP)(ITERATION)
        runs = cluster.scheduler.plugins[Recorder.name].runs
        assert [list(run.iterations) for run in runs.values()] == DASHBOARD.most_runs * [
            [ITERATION]
        ]
        url = f"http://127.0.0.1:{cluster.scheduler.http_server.port}{prefix}/daskisdf"
        page = build_opener(ProxyHandler({})).open(url).read().decode()
    assert "<title>Dask" in page
    assert page.count('href="daskisdf"') == 1


def test_a_run_needs_no_dashboard():
    options = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", **options) as cluster,
        Client(cluster) as client,
    ):
        dashboard_observer(client)(ITERATION)
        assert not client.get_events("daskisdf")


@pytest.fixture
def tab():
    need(shutil.which("chromium"), "Chromium")
    from playwright.sync_api import sync_playwright

    offline = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=offline)
        tab = browser.new_page()
        tab.set_default_timeout(180_000)
        yield tab
        browser.close()


def points_in(tab, name, column="y"):
    source = f"window.Bokeh?.documents[0]?.get_model_by_name('{name}')"
    return tab.evaluate(f"{source}?.data.{column}.length ?? 0")


@pytest.mark.browser
def test_the_curves_advance_in_a_browser_during_a_run(tab, tmp_path):
    flags = ["--workers", 1, "--tolerance", "1e-5 Ha", "--store", tmp_path / "run.zarr"]
    arguments = md_arguments(tmp_path, 10_000, *flags)
    arguments[1] = arguments[1].rename(tmp_path / f"{MARKUP}.xyz")
    errors = []
    tab.on("pageerror", lambda error: errors.append(error))
    with process(*command(*arguments), stderr=subprocess.PIPE) as run:
        link = next(found for line in run.stderr if (found := re.search(r"http://\S+", line)))[0]
        assert link.startswith("http://127.0.0.1:")
        tab.goto(link)
        names = ("energy", "drift", "temperature", "fit", "residual")
        eventually(lambda: all(points_in(tab, name) for name in names), seconds=180)
        seen = {name: points_in(tab, name) for name in names[:-1]}
        eventually(lambda: all(points_in(tab, name) > seen[name] for name in seen), seconds=180)
        assert points_in(tab, "phases", "seconds") > 1
        assert tab.get_by_text(f"{MARKUP}.xyz \N{MIDDLE DOT} step").count() == 1
        assert tab.locator("img[src=x]").count() == 0
        assert errors == []
        run.terminate()
        assert run.wait(180) == 75
