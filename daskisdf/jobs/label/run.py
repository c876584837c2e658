"""Carry the frames through their calculations, stops and lost workers."""

from collections.abc import Callable, Iterator

from daskisdf.cluster import active_client
from daskisdf.errors import InputError
from daskisdf.jobs.label.dataset import Dataset
from daskisdf.jobs.label.frame import FrameJob, Label
from daskisdf.jobs.label.journal import Journal
from daskisdf.jobs.options import OPTIONS
from daskisdf.jobs.stopping import Stopped, StopRequest


def frames_to_do(dataset: Dataset, journal: Journal) -> list[int]:
    """Those without a label, and then those that failed in an earlier run."""
    failed = sorted(index for index, label in journal.labels.items() if label.error)
    return [index for index in range(len(dataset)) if index not in journal.labels] + failed


def label_frames(
    dataset: Dataset,
    journal: Journal,
    max_time: float | None,
    observer: Callable[[int, Label], None],
) -> str | None:
    """Label what the journal lacks, on the active client or here. Returns why it stopped early."""

    def record(index: int, label: Label) -> None:
        journal.add(index, label)
        observer(index, label)

    def jobs(indices: list[int]) -> Iterator[tuple[int, FrameJob]]:
        for index in indices:
            stop.check()
            try:
                yield index, dataset.job(index)
            except InputError as error:
                record(index, Label(error=str(error)))

    indices, client = frames_to_do(dataset, journal), active_client()
    with StopRequest(max_time) as stop:
        try:
            if client is None:
                for index, job in jobs(indices):
                    record(index, job(stop.check))
                return None
            from daskisdf.cluster.side_by_side import side_by_side

            # In order, so that the output grows; at the end the longest first, so that none idles.
            last = OPTIONS.last_frames * max(len(client.nthreads()), 1)
            indices[-last:] = sorted(indices[-last:], key=dataset.size, reverse=True)
            for index, label in side_by_side(client, jobs(indices), stop.check):
                record(index, label or Label(error=_LOST))
        except Stopped:
            return stop.reason
    return None


_LOST = "Each worker that tried it was lost, most often for lack of memory or of time."
