import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import ase.io
import psutil
import pytest
from ase import Atoms
from clusters import eventually, is_alive

pytestmark = pytest.mark.slow
FRAMES = 24


@contextmanager
def labelling(folder, flags):
    line = f"-m daskisdf label in.xyz out.xyz --ecut 5Ha --json {flags}"
    with subprocess.Popen([sys.executable, *line.split()], cwd=folder, stdout=-1) as driver:
        try:
            yield driver
        finally:
            driver.kill()


def done(folder):
    with suppress(FileNotFoundError):
        return (folder / "out.xyz.journal").read_text().count("\n") - 1
    return 0


def pause_after(driver, folder, count):
    """Hold the driver at once: frames are so quick that it could finish while the test looks."""
    while done(folder) < count:
        assert driver.poll() is None
        time.sleep(0.005)
    driver.send_signal(signal.SIGSTOP)


def energies(folder):
    return [each.get_potential_energy() for each in ase.io.read(folder / "out.xyz", ":")]


def test_killed_drivers_and_workers_cost_only_the_frames_in_hand(tmp_path):
    bonds = [0.7 + 0.01 * n for n in range(FRAMES)]
    frames = [Atoms("H2", [(0, 0, 0), (0, 0, x)], cell=[4, 4, 4], pbc=True) for x in bonds]
    ase.io.write(tmp_path / "in.xyz", frames)
    with labelling(tmp_path, "--threads 1") as driver:
        assert driver.wait() == 0
    unbroken = energies(tmp_path)
    (tmp_path / "out.xyz.journal").unlink()

    with labelling(tmp_path, "--workers 2 --overwrite") as driver:
        pause_after(driver, tmp_path, 2)
        children = psutil.Process(driver.pid).children(recursive=True)
    eventually(lambda: not any(map(is_alive, children)))
    kept = done(tmp_path)
    assert 2 <= kept < FRAMES - 2

    with labelling(tmp_path, "--workers 2") as driver:
        pause_after(driver, tmp_path, kept + 1)
        (supervisor,) = psutil.Process(driver.pid).children()
        _, *workers = sorted(supervisor.children(), key=lambda each: (each.create_time(), each.pid))
        for worker in workers:
            worker.kill()
        assert done(tmp_path) < FRAMES
        driver.send_signal(signal.SIGCONT)
        answer = json.loads(driver.communicate()[0])
    assert (driver.returncode, answer["computed_now"]) == (0, FRAMES - kept)
    assert energies(tmp_path) == pytest.approx(unbroken, abs=1e-9)


def test_a_stop_ends_the_work_on_workers_that_outlive_the_run():
    from distributed import Client

    from daskisdf.cluster.side_by_side import side_by_side

    def endless(check):
        while True:
            check()
            time.sleep(0.01)

    def stop():
        if any(client.call_stack().values()):
            raise KeyboardInterrupt

    with Client(
        processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None
    ) as client:
        with pytest.raises(KeyboardInterrupt):
            list(side_by_side(client, iter([(0, endless)]), stop))
        assert client.submit(abs, -1).result(timeout=60) == 1


def test_work_that_kills_every_worker_is_given_up_and_the_rest_is_done():
    from daskisdf.cluster import active_client, connect
    from daskisdf.cluster.side_by_side import side_by_side

    works = {"fatal": lambda check: os._exit(1), "alone": lambda check: active_client() is None}
    with connect(workers=1) as client:
        found = dict(side_by_side(client, iter(works.items()), lambda: None))
    assert found == {"fatal": None, "alone": True}
