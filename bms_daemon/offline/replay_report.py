"""One offline HTML page about a replay."""

import html
import math
from array import array
from collections.abc import Iterable

import numpy as np
from plotly.graph_objects import Figure, Scatter
from plotly.subplots import make_subplots

from bms_daemon.estimators.kernel import Floats
from bms_daemon.messages import Event, Status
from bms_daemon.offline.page import chart, page_of

MOST_POINTS, MOST_EVENTS = 4000, 200
_SERIES = [
    "hours",
    "current",
    "low",
    "high",
    "celsius",
    "soc",
    "sigma",
    "ref",
    "anode",
    "in",
    "out",
]
_CAUSE_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")


class Report:
    def __init__(self) -> None:
        self._values = array("d")
        self._causes: dict[str, int] = {}
        self._events: list[Event] = []

    def add(self, status: Status, soc_ref: float) -> None:
        estimates, limits = status.estimates, (status.charge_limit_a, status.discharge_limit_a)
        voltages_v = [v for v in status.cells_v if not math.isnan(v)] or [status.pack_v or math.nan]
        values = (
            status.time_s / 3600,
            status.current_a,
            min(voltages_v),
            max(voltages_v),
            max(status.temperatures_c, default=None),
            estimates.soc,
            estimates.soc_sigma,
            soc_ref,
            estimates.anode_v,
            limits[0].value,
            -limits[1].value,
            *(self._causes.setdefault(limit.cause, len(self._causes)) for limit in limits),
        )
        self._values.extend([math.nan if value is None else value for value in values])
        if len(self._events) < MOST_EVENTS:
            self._events += [event for event in status.events if event.kind != "relay"]

    def page(self, title: str, summary: Iterable[str]) -> str:
        rows = "".join(
            f"<tr class={e.kind}><td>{e.time_s / 3600:.3f} h<td>{e.kind}<td>{html.escape(e.name)}"
            f"<td>{html.escape(e.text)}"
            for e in self._events
        )
        more = f" (the first {MOST_EVENTS})" if len(self._events) >= MOST_EVENTS else ""
        points = "".join(f"<li>{html.escape(line)}" for line in summary)
        events = (
            f"<h2>Events{more}</h2><div class=wide><table>{rows or '<tr><td>None'}</table></div>"
        )
        return page_of(title, f"<ul>{points}</ul>{chart(self._figure())}{events}")

    def _figure(self) -> Figure:
        table = np.array(self._values).reshape(-1, len(_SERIES) + 2).T
        data = dict(zip(_SERIES, table, strict=False))
        soc, band = 100 * data["soc"], 200 * data["sigma"]
        panels: dict[str, dict[str, Floats]] = {
            "Voltage, V": {"lowest": data["low"], "highest": data["high"]},
            "Current, A": {"current": data["current"]},
            "Limits and what bound them, A": {},
            "SOC ± 2σ, %": {
                "+2σ": soc + band,
                "−2σ": soc - band,
                "SOC": soc,
                "reference": 100 * data["ref"],
            },
            "SOC less the reference, points": {
                "+2σ": band,
                "−2σ": -band,
                "error": soc - 100 * data["ref"],
            },
            "Negative potential, mV": {"potential": 1000 * data["anode"]},
            "Temperature, °C": {"temperature": data["celsius"]},
        }
        panels = {
            title: lines
            for title, lines in panels.items()
            if not lines or np.isfinite(lines.get("error", next(iter(lines.values())))).any()
        }
        figure = make_subplots(
            len(panels), shared_xaxes=True, subplot_titles=list(panels), vertical_spacing=0.04
        )
        for row, lines in enumerate(panels.values(), start=1):
            traces = [_line(name, data["hours"], values) for name, values in lines.items()]
            if "+2σ" in lines:  # the wide band of an unknown start must not set the scale
                reach = 1.5 * np.nanpercentile(np.abs([band, lines.get("error", band)]), 95)
                figure.update_yaxes(
                    range=(-reach, reach) if "error" in lines else (0, 102), row=row
                )
            for trace in traces or self._limits(data["hours"], table[-4:-2], table[-2:]):
                figure.add_trace(trace, row=row, col=1)
        for event in [event for event in self._events if event.kind == "trip"][:20]:
            figure.add_vline(
                event.time_s / 3600, line={"color": "#b00020", "width": 1, "dash": "dot"}
            )
        figure.update_xaxes(title="hours", row=len(panels))
        legend = {"title": "limit bound by", "y": 1 - 2 / len(panels)}
        return figure.update_layout(height=200 * len(panels), legend=legend)

    def _limits(self, hours: Floats, limits_a: Floats, causes: Floats) -> list[Scatter]:
        traces, both_hours = [], np.tile(hours, 2)
        for cause, code in self._causes.items():
            rows = np.flatnonzero(causes.ravel() == code)
            rows = rows[:: -(-len(rows) // MOST_POINTS)]
            marker = {"size": 3, "color": _CAUSE_COLOURS[code % len(_CAUSE_COLOURS)]}
            x, y = both_hours[rows], limits_a.ravel()[rows]
            traces.append(Scatter(x=x, y=y, name=cause, mode="markers", marker=marker))
        return traces


def _line(name: str, hours: Floats, values: Floats) -> Scatter:
    """Thinned to the least and the most of each stretch, so that no spike is lost."""
    size = -(-2 * len(values) // MOST_POINTS)
    blocks = np.nan_to_num(values[: len(values) // size * size]).reshape(-1, size)
    starts = size * np.arange(len(blocks))
    rows = np.unique(
        np.r_[starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1), len(values) - 1]
    )
    band = name.endswith("2σ")
    colour = "#d55e00" if name in ("reference", "lowest") else "#0072b2"
    return Scatter(
        x=hours[rows],
        y=values[rows],
        name=name,
        showlegend=False,
        mode="lines",
        line={"width": 0 if band else 1.2, "color": colour},
        fill="tonexty" if name == "−2σ" else None,
        fillcolor="rgba(0,114,178,0.15)",
    )
