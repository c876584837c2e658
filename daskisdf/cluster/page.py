"""Our page in the Dask dashboard. It runs in the scheduler."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import (
    BasicTickFormatter,
    ColumnDataSource,
    FactorRange,
    HoverTool,
    PrintfTickFormatter,
)
from bokeh.models.widgets.inputs import Select
from bokeh.models.widgets.markups import Div
from bokeh.plotting import figure
from distributed import Scheduler
from distributed.dashboard.components.scheduler import BOKEH_THEME, env
from distributed.dashboard.core import BokehApplication
from distributed.dashboard.scheduler import template_variables
from tornado.ioloop import IOLoop

from daskisdf.cluster.curves import curves, headline, phases
from daskisdf.cluster.history import PAGE, History
from daskisdf.cluster.options import DASHBOARD

_BLUE, _ORANGE = "#0072b2", "#d55e00"
_NEWEST = ("newest", "The newest run")


def serve(scheduler: Scheduler, prefix: str, runs: Mapping[str, History]) -> None:
    """Add the page to a running dashboard, and a link to it on every other page."""
    variables = template_variables(scheduler)
    variables["pages"].insert(1, PAGE)
    application = BokehApplication(
        {f"/{PAGE}": partial(_fill, runs)}, scheduler, prefix=prefix, template_variables=variables
    )
    scheduler.http_application.add_application(application)
    application.initialize(IOLoop.current())
    application.start()


def _fill(runs: Mapping[str, History], scheduler: Scheduler, extra: dict, doc: Document) -> None:
    page = _Page(runs)
    page.update()
    doc.add_root(page.root)
    doc.add_periodic_callback(page.update, int(1000 * DASHBOARD.refresh))
    doc.title = "Dask: daskisdf"
    doc.template = env.get_template("simple.html")
    doc.template_variables.update(extra)
    doc.theme = BOKEH_THEME


class _Page:
    """The plots of one browser tab."""

    def __init__(self, runs: Mapping[str, History]) -> None:
        self._runs = runs
        self._shown: tuple[str, int] | None = None
        self._sources = {
            name: ColumnDataSource(curve, name=name) for name, curve in curves(History("")).items()
        }
        self._phases = ColumnDataSource({"phase": [], "seconds": []}, name="phases")
        self._phase_names = FactorRange()
        # A title comes from a user's file: it is neither HTML nor TeX.
        self._headline = Div(
            text="No run has reported yet.",
            render_as_text=True,
            disable_math=True,
            styles={"font-size": "17px"},
            sizing_mode="stretch_width",
        )
        self._choice = Select(value=_NEWEST[0], visible=False)

        residual = self._plot(
            "SCF residual, and tolerance (orange)", "Ha/atom", "residual", y_axis_type="log"
        )
        residual.xaxis.axis_label = "SCF iteration"
        residual.line(source=self._sources["tolerance"], color=_ORANGE)
        self._energy = self._plot("Energy: potential, and conserved (orange)", "eV", "energy")
        self._energy.line(source=self._sources["conserved"], color=_ORANGE)
        self._energy.yaxis.formatter = BasicTickFormatter(use_scientific=False)
        drift = self._plot("Drift of the conserved energy", "meV/atom", "drift")
        temperature = self._plot("Temperature", "K", "temperature")
        fit = self._plot("ISDF fit error", "Ha/atom", "fit")
        fit.y_range.start = 0
        drift.yaxis.formatter = fit.yaxis.formatter = PrintfTickFormatter(format="%.3g")
        self._times = self._bars()
        self.root = column(
            row(self._headline, self._choice, sizing_mode="stretch_width"),
            row(residual, self._energy, drift, sizing_mode="stretch_both"),
            row(temperature, fit, self._times, sizing_mode="stretch_both"),
            sizing_mode="stretch_both",
        )

    def update(self) -> None:
        if not self._runs:
            return
        named = [(run, f"{n}. {each.title}") for n, (run, each) in enumerate(self._runs.items(), 1)]
        self._choice.update(options=[_NEWEST, *named], visible=len(named) > 1)
        run = self._choice.value if self._choice.value in self._runs else named[-1][0]
        history = self._runs[run]
        if self._shown == (run, history.events):
            return
        self._shown = (run, history.events)
        self._headline.text = headline(history)
        for name, curve in curves(history).items():
            self._sources[name].data = curve
        self._energy.xaxis.axis_label = "step" if history.steps else "SCF iteration"
        self._times.xaxis.axis_label = "seconds in a step" if history.steps else "seconds"
        seconds = dict(reversed(phases(history)))
        self._phase_names.factors = list(seconds)
        self._phases.data = {"phase": list(seconds), "seconds": list(seconds.values())}

    def _plot(self, title: str, unit: str, curve: str, **options: Any) -> Any:
        plot = _figure(title, x_axis_label="step", y_axis_label=unit, **options)
        plot.line(source=self._sources[curve], color=_BLUE, line_width=1.5)
        dots = plot.scatter(source=self._sources[curve], color=_BLUE, size=3)
        plot.add_tools(HoverTool(renderers=[dots], tooltips=f"@x: @y{{%.8g}} {unit}"))
        plot.hover.formatters = {"@y": "printf"}
        return plot

    def _bars(self) -> Any:
        plot = _figure("Time by phase", y_range=self._phase_names)
        plot.hbar(y="phase", right="seconds", height=0.7, source=self._phases, color=_BLUE)
        plot.x_range.start = 0
        return plot


def _figure(title: str, **options: Any) -> Any:
    plot = figure(title=title, sizing_mode="stretch_both", tools="box_zoom,reset,save", **options)
    plot.toolbar.update(logo=None, autohide=True)
    return plot
