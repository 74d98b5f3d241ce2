"""One offline HTML page about a replay, or about two settings on the same log."""

import html
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from plotly.graph_objects import Figure, Scatter
from plotly.subplots import make_subplots

from bms_daemon.offline.logs import Log
from bms_daemon.offline.page import chart, page_of
from bms_daemon.offline.replay_track import MOST_EVENTS, Track

_SIDES = "AB"
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
_BANDS = "rgba(0,114,178,0.15)", "rgba(213,94,0,0.15)"
_MEASURED = "#444444", "#999999"
_TRIP_COLOUR, _MOST_TRIP_LINES, _PANEL_PX = "#b00020", 20, 190


class Result(NamedTuple):
    """Of one setting."""

    title: str
    summary: list[str]
    track: Track


def page(log: Log, account: str, results: Sequence[Result], difference: Iterable[str]) -> str:
    body = f"<h2>What was read</h2><div class=wide><pre>{html.escape(account)}</pre></div>"
    if len(results) == 1:
        body += f"<h2>Result</h2>{_points(results[0].summary)}"
    else:
        sides = "".join(
            f'<div style="flex:1 1 22rem"><h2 style="color:{colour}">{html.escape(result.title)}'
            f"</h2>{_points(result.summary)}</div>"
            for result, colour in zip(results, _COLOURS, strict=False)
        )
        body += f'<div style="display:flex;flex-wrap:wrap;gap:0 2rem">{sides}</div>'
        body += f"<h2>With B instead of A</h2>{_points(difference)}"
    tracks = [result.track for result in results]
    return page_of(
        f"Replay of {log.path.name}", body + chart(_figure(log, tracks)) + _events(log, tracks)
    )


def _points(lines: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{html.escape(line)}' for line in lines)}</ul>"


def _events(log: Log, tracks: list[Track]) -> str:
    """An event of both settings is listed once."""
    sides: dict[Any, str] = {}
    for side, track in zip(_SIDES, tracks, strict=False):
        for event in track.events[:MOST_EVENTS]:
            sides[event] = "both" if sides.get(event, side) != side else side
    rows = "".join(
        f"<tr class={e.kind}><td>{_hours(log, e.time_s):.3f} h<td>{log.when(e.time_s)}"
        f"{f'<td><b>{sides[e]}</b>' * (len(tracks) > 1)}<td>{e.kind}<td>{html.escape(e.name)}"
        f"<td>{html.escape(e.text)}"
        for e in sorted(sides, key=lambda event: event.time_s)
    )
    more = f" (the first {MOST_EVENTS})" * any(len(t.events) >= MOST_EVENTS for t in tracks)
    return f"<h2>Events{more}</h2><div class=wide><table>{rows or '<tr><td>None'}</table></div>"


def _hours(log: Log, time_s: Any) -> Any:
    return (time_s - log.start_s) / 3600


def _figure(log: Log, tracks: list[Track]) -> Figure:
    draw, first = _Traces(log, tracks), tracks[0]
    voltage = "Lowest and highest cell, V" if first.has_cells else "Voltage, V"
    panels = {
        voltage: draw.measured("lowest", "highest"),
        "Current, A": draw.measured("current"),
        "Charge current limit (CCL), A": draw.limit("ccl"),
        "Discharge current limit (DCL), A": draw.limit("dcl"),
        "Charge voltage limit (CVL), V": draw.each("cvl"),
        "SOC ± 2σ, %": [*draw.bands("soc"), *draw.each("soc"), *draw.measured("reference")],
        "SOC less the reference, percentage points": [*draw.bands("error"), *draw.each("error")],
        "Anode potential, mV": draw.each("anode"),
        "Temperature, °C": draw.measured("coldest", "hottest"),
    }
    shown = {title: list(traces) for title, traces in panels.items()}
    shown = {
        title: own
        for title, own in shown.items()
        if any(not t.fill and t.line.width != 0 for t in own)
    }
    figure = make_subplots(
        len(shown), shared_xaxes=True, subplot_titles=list(shown), vertical_spacing=0.3 / len(shown)
    )
    for row, (title, traces) in enumerate(shown.items(), start=1):
        figure.add_traces(traces, rows=row, cols=1)
        if title.startswith("SOC less"):  # the wide band of an unknown start must not set the scale
            sizes = np.r_[first.curve("error")[1], first.curve("error above")[1]]
            reach = 1.5 * np.nanpercentile(abs(sizes), 95)
            figure.update_yaxes(range=(-reach, reach), row=row)
        elif title.startswith("SOC"):
            figure.update_yaxes(range=(0, 102), row=row)
    figure.update_xaxes(title=f"hours from {log.when(log.start_s)}", row=len(shown))
    legend = {"orientation": "h", "y": 1.025, "yanchor": "bottom", "itemsizing": "constant"}
    legend["title"] = "limited by" if len(tracks) == 1 else "setting"
    return figure.update_layout(
        height=_PANEL_PX * len(shown), legend=legend, shapes=list(_trips(log, tracks))
    )


def _trips(log: Log, tracks: list[Track]) -> Iterator[dict[str, Any]]:
    for track, colour in zip(tracks, _COLOURS if len(tracks) > 1 else [_TRIP_COLOUR], strict=False):
        for event in [event for event in track.events if event.kind == "trip"][:_MOST_TRIP_LINES]:
            hours, line = _hours(log, event.time_s), {"color": colour, "width": 1, "dash": "dot"}
            yield {
                "type": "line",
                "x0": hours,
                "x1": hours,
                "yref": "paper",
                "y0": 0,
                "y1": 1,
                "line": line,
            }


class _Traces:
    def __init__(self, log: Log, tracks: list[Track]) -> None:
        self._log, self._tracks = log, tracks
        self._in_legend: set[str] = set()

    def measured(self, *names: str) -> Iterator[Scatter]:
        """What the log holds, which is drawn once."""
        for name, colour in zip(names, _MEASURED, strict=False):
            yield from self._line(
                self._tracks[0], name, name=name, line={"width": 1.2, "color": colour}
            )

    def each(self, curve: str) -> Iterator[Scatter]:
        for side, track, colour in zip(_SIDES, self._tracks, _COLOURS, strict=False):
            # A is the wider, so that it shows where B lies on top of it.
            line = {"width": 3 if side == "A" and len(self._tracks) > 1 else 1.3, "color": colour}
            named = self._named(side) if len(self._tracks) > 1 else {"name": curve}
            yield from self._line(track, curve, line=line, **named)

    def bands(self, curve: str) -> Iterator[Scatter]:
        for side, track, colour in zip(_SIDES, self._tracks, _BANDS, strict=False):
            style = {"line": {"width": 0}, "legendgroup": side, "hoverinfo": "skip"}
            yield from self._line(track, f"{curve} above", **style)
            yield from self._line(
                track, f"{curve} below", fill="tonexty", fillcolor=colour, **style
            )

    def limit(self, curve: str) -> Iterator[Scatter]:
        """Colour tells two settings apart, and otherwise what the current is limited by."""
        if len(self._tracks) > 1:
            yield from self.each(curve)
            return
        times_s, values, codes = self._tracks[0].curve(curve)
        for code, cause in enumerate(self._tracks[0].causes):
            if (rows := codes == code).any():
                marker = {"size": 3, "color": _COLOURS[code % len(_COLOURS)]}
                x, y = _hours(self._log, times_s[rows]), values[rows]
                yield Scatter(x=x, y=y, mode="markers", marker=marker, **self._named(cause))

    def _named(self, name: str) -> dict[str, Any]:
        first = name not in self._in_legend
        self._in_legend.add(name)
        return {"name": name, "legendgroup": name, "showlegend": first}

    def _line(self, track: Track, curve: str, **style: Any) -> Iterator[Scatter]:
        times_s, values, *codes = track.curve(curve)
        if codes:
            style["text"] = [
                f"limited by {cause}" for cause in np.take(track.causes, codes[0].astype(int))
            ]
        if np.isfinite(values).any():
            x = _hours(self._log, times_s)
            yield Scatter(x=x, y=values, mode="lines", **{"showlegend": False} | style)
