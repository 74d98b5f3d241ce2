"""One offline HTML page of Nyquist and Bode plots."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
from plotly.colors import qualitative
from plotly.graph_objects import Figure, Scatter
from plotly.subplots import make_subplots

from bms_daemon.offline.page import chart, page_of
from bms_daemon.offline.spectrum_fit import LABELS, Result

MOST_DRAWN, SHOWN_AT_FIRST = 200, 6


def page(title: str, results: Sequence[Result]) -> str:
    hint = "Dots are measured, lines are fitted, and crosses are outliers."
    if len(results) > SHOWN_AT_FIRST:
        hint += " Click a name in the legend to show or hide it."
    if len(results) > MOST_DRAWN:
        hint += f" The first {MOST_DRAWN} spectra are drawn."
    body = f"<p>{hint}</p>{chart(_spectra(results[:MOST_DRAWN]))}"
    if len({result.spectrum.soc for result in results} - {None}) > 1:
        body += f"<h2>Against state of charge</h2>{chart(_against_soc(results), first=False)}"
    body += f"<h2>Values, with standard errors</h2><div class=wide>{_table(results)}</div>"
    return page_of(title, body)


def _table(results: Sequence[Result]) -> str:
    labels = ["Spectrum", *results[0].figures()]
    rows = ["<tr><th>" + "<th>".join(labels)]
    for result in results:
        fields = result.spectrum.name, *result.figures().values()
        rows.append("<tr><td>" + "<td>".join(map(html.escape, fields)))
        if notes := "; ".join(filter(None, [result.problem, *result.warnings])):
            rows.append(f"<tr><td colspan={len(labels)}>{html.escape(notes)}")
    return f"<table>{''.join(rows)}</table>"


def _spectra(results: Sequence[Result]) -> Figure:
    figure = make_subplots(
        2,
        2,
        specs=[[{"rowspan": 2}, {}], [None, {}]],
        subplot_titles=["Nyquist", "Bode"],
        vertical_spacing=0.08,
    )
    for index, result in enumerate(results):
        colour = qualitative.D3[index % len(qualitative.D3)]
        hz = np.array([f for f, _ in result.spectrum.points])
        z_ohm = np.array([z for _, z in result.spectrum.points])
        out = np.isin(hz, result.circuit.outliers_hz if result.circuit else ())
        marker = {"color": colour, "symbol": np.where(out, "x", "circle").tolist()}
        curves = [(hz, z_ohm, {"mode": "markers", "marker": marker})]
        if result.circuit:
            hz = np.geomspace(hz.min(), hz.max(), 120)
            z_ohm = np.array([result.circuit.impedance_ohm(f) for f in hz])
            curves.append((hz, z_ohm, {"mode": "lines", "line": {"color": colour, "width": 1.2}}))
        for hz, z_ohm, style in curves:
            panels = {
                (1, 2): (hz, abs(z_ohm)),
                (1, 1): (z_ohm.real, -z_ohm.imag),
                (2, 2): (hz, np.angle(z_ohm, deg=True)),
            }
            for (row, col), (x, y) in panels.items():
                trace = Scatter(
                    x=x,
                    y=y,
                    customdata=hz,
                    hovertemplate="%{customdata:.4~s}Hz: %{y:.4~g}",
                    name=html.escape(result.spectrum.name),
                    legendgroup=str(index),
                    showlegend=len(results) > 1 and (row, col, style["mode"]) == (1, 2, "markers"),
                    visible=index < SHOWN_AT_FIRST or "legendonly",
                    **style,
                )
                figure.add_trace(trace, row=row, col=col)
                if style["mode"] == "markers" and not result.spectrum.has_phase:
                    break
    figure.update_xaxes(title="Re Z, Ω", row=1, col=1)
    figure.update_yaxes(title="−Im Z, Ω", scaleanchor="x", row=1, col=1)
    figure.update_xaxes(type="log", dtick=1, col=2)
    figure.update_xaxes(title="Frequency, Hz", row=2, col=2)
    figure.update_yaxes(title="|Z|, Ω", row=1, col=2)
    figure.update_yaxes(title="Phase, °", row=2, col=2)
    return figure.update_layout(height=560, legend={"tracegroupgap": 0})


def _against_soc(results: Sequence[Result]) -> Figure:
    keys = "rs_ohm", "rct_ohm", "cd_f", "peak_hz", "phase_deg", "spread_ohm"
    titles = [", ".join(LABELS[key]) for key in keys]
    figure = make_subplots(2, 3, subplot_titles=titles, vertical_spacing=0.16)
    rows: list[dict[str, Any]] = [
        result.as_json() | {key: result.circuit.sure(key) for key in keys[:4]}
        for result in results
        if result.circuit and result.spectrum.soc is not None
    ]
    marker: dict[str, object] = {"color": qualitative.D3[0]}
    if all(row["temperature_c"] is not None for row in rows):
        marker = {"color": [row["temperature_c"] for row in rows], "coloraxis": "coloraxis"}
    for index, key in enumerate(keys):
        place = {"row": index // 3 + 1, "col": index % 3 + 1}
        trace = Scatter(
            x=[100 * row["soc"] for row in rows],
            y=[row[key] for row in rows],
            text=[html.escape(row["spectrum"]) for row in rows],
            name="",
            mode="markers",
            marker=marker,
        )
        figure.add_trace(trace, **place)
        if key != "phase_deg":
            figure.update_yaxes(type="log", dtick="D2", tickformat=".4~g", **place)
    figure.update_xaxes(title="SOC, %", row=2)
    colours = {"colorscale": "Viridis", "colorbar": {"title": "°C"}}
    return figure.update_layout(height=560, showlegend=False, coloraxis=colours)
