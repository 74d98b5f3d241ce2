"""One offline HTML page on a cell's fit."""

import html
from collections.abc import Sequence

import numpy as np
from plotly.graph_objects import Contour, Figure, Scatter
from plotly.subplots import make_subplots

from bms_daemon.cells.electrochemistry import Electrochemistry
from bms_daemon.estimators.kernel import Floats
from bms_daemon.offline.electrodes.advice import safe_rates_c
from bms_daemon.offline.electrodes.fit import ElectrodeFit, Modelled
from bms_daemon.offline.electrodes.runs import RESTING_C
from bms_daemon.offline.page import chart, page_of

_MAP_TEMPERATURES_C, _MAP_MAX_C = tuple(range(0, 46, 5)), 3.0
_BLUE, _GREY, _RED = "#1f77b4", "#555", "#b00020"


def page(title: str, notes: Sequence[str], fit: ElectrodeFit) -> str:
    body = "<ul>" + "".join(f"<li>{html.escape(note)}" for note in notes) + "</ul>"
    if not fit.logs:
        return page_of(title, body)
    celsius = np.concatenate([log.run.drive.temperature_c for log in fit.logs])
    body += (
        "<h2>Safe charge current</h2><p>In C, for a charge from 5 % that is as fast as the worst "
        f"set allows, up to {_MAP_MAX_C:g}C. The logs cover {celsius.min():z.0f} to "
        f"{celsius.max():z.0f} °C. The anode potential is modelled, not measured, and the "
        f"datasheet's limits still apply.</p>{chart(_map(fit.models))}"
    )
    for log in fit.logs:
        error_mv = 1000 * np.median(np.abs(log.voltage_v - log.run.voltage_v))
        body += (
            f"<h2>{html.escape(log.run.name)}</h2><p>The median error of the voltage is "
            f"{error_mv:.1f} mV.</p>{chart(_log(log), first=False)}"
        )
    return page_of(title, body)


def _map(models: Sequence[Electrochemistry]) -> Figure:
    socs, rates_c = zip(
        *(safe_rates_c(models, celsius, _MAP_MAX_C) for celsius in _MAP_TEMPERATURES_C), strict=True
    )
    contour = Contour(
        x=100 * socs[0],
        y=_MAP_TEMPERATURES_C,
        z=np.round(rates_c, 3),
        colorscale="YlGnBu",
        contours={"showlabels": True, "start": 0.25, "end": _MAP_MAX_C - 0.25, "size": 0.25},
        colorbar={"title": "C"},
        hovertemplate="%{z:.2f}C at %{x:.0f} % and %{y} °C<extra></extra>",
    )
    return Figure(contour).update_layout(xaxis_title="SOC (%)", yaxis_title="°C", height=420)


def _log(log: Modelled) -> Figure:
    run, charging = log.run, log.run.drive.mean_c > RESTING_C
    rows = 3 if charging.any() else 2
    figure = make_subplots(rows, 1, shared_xaxes=True, vertical_spacing=0.04)
    hours = (run.time_s - run.time_s[0]) / 3600

    def draw(row: int, values: object, name: str, colour: str, **style: object) -> None:
        line = Scatter(x=hours, y=values, name=name, mode="lines", line_color=colour, **style)
        figure.add_trace(line, row, 1)

    draw(1, run.voltage_v, "Measured", _GREY)
    draw(1, log.voltage_v, "Modelled", _BLUE, line_dash="dot")
    draw(2, run.drive.end_c, "Current", _GREY, showlegend=False)
    figure.update_yaxes(title="Voltage (V)", range=_padded(run.voltage_v), row=1)
    figure.update_yaxes(title="Current (C)", row=2)
    if charging.any():
        anode_mv = 1000 * log.anode_v
        draw(3, anode_mv.min(axis=0), "Anode, worst set", _RED)
        band = {"fill": "tonexty", "fillcolor": "rgba(176,0,32,0.2)"}
        draw(3, anode_mv.max(axis=0), "Anode, highest set", "rgba(176,0,32,0.4)", **band)
        figure.add_hline(0, line_dash="dash", annotation_text="plating below", row=3, col=1)
        lowest_mv = max(min(anode_mv[:, charging].min(), 0), -200)
        figure.update_yaxes(title="Anode (mV)", range=(lowest_mv - 15, 200), row=3)
    return figure.update_xaxes(title="Hours", row=rows).update_layout(height=190 * rows)


def _padded(voltage_v: Floats) -> tuple[float, float]:
    return voltage_v.min() - 0.05, voltage_v.max() + 0.05
