"""The scheduler's side of our page in the Dask dashboard. Bokeh is imported only to serve it."""

from typing import Any

from distributed import Scheduler, SchedulerPlugin
from tornado.web import Application

from daskisdf.cluster.history import PAGE, History
from daskisdf.cluster.options import DASHBOARD
from daskisdf.progress import ScfProgress, StepProgress


class Recorder(SchedulerPlugin):
    """The histories of the latest runs, from the events of `dashboard_observer`."""

    name = "daskisdf-progress"

    def __init__(self) -> None:
        self.runs: dict[str, History] = {}

    def log_event(self, topic: str, msg: Any) -> None:
        if topic != PAGE:
            return
        if msg["run"] not in self.runs and len(self.runs) == DASHBOARD.most_runs:
            del self.runs[next(iter(self.runs))]
        history = self.runs.setdefault(msg["run"], History(msg["title"][:200]))
        kind = ScfProgress if msg["kind"] == ScfProgress.__name__ else StepProgress
        history.add(kind(**msg["fields"]))


def install(dask_scheduler: Scheduler) -> bool:
    """Record events and serve the page on a running scheduler. False if it has no dashboard."""
    if Recorder.name in dask_scheduler.plugins:
        return True
    served = dask_scheduler.http_application.applications
    dashboard = next((app for app in served if "/status" in getattr(app, "app_paths", ())), None)
    if dashboard is None:
        return False
    from daskisdf.cluster.page import serve

    serve(dask_scheduler, dashboard.prefix, (recorder := Recorder()).runs)
    dask_scheduler.add_plugin(recorder)
    return True


def serve_on_demand(scheduler: Scheduler, prefix: str) -> str:
    """Record events, and load the dashboard, which takes a second, at its first visit.

    Returns the path of our page.
    """
    scheduler.add_plugin(recorder := Recorder())
    routes = scheduler.http_application

    class Loader(Application):
        def find_handler(self, request: Any, **options: Any) -> Any:
            if routes.applications[-1] is self:  # The router goes on to those added here.
                from distributed.dashboard.scheduler import connect

                from daskisdf.cluster.page import serve

                connect(routes, scheduler.http_server, scheduler, prefix=prefix)
                serve(scheduler, prefix, recorder.runs)

    routes.add_application(Loader())
    return f"{prefix.rstrip('/')}/{PAGE}"
