// The history charts and the Nyquist plot. Plotly is large, so the rest of the page does not wait.
import { byId, h, known, withPrefix } from "./parts.js";

const plotly = new Promise((resolve, reject) => {
  const script = h("script", { src: "plotly.min.js" });
  script.onload = () => resolve(window.Plotly);
  script.onerror = () => reject(new Error("The charts could not be loaded."));
  document.head.append(script);
});
const OPTIONS = { displayModeBar: false, showTips: false };
const GAP_S = 30;
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
const faint = (name) => colour(name) + "30";

// A chart is [title, unit, number format, least height of its axis, lines].
// A line is [name, colour, values, more of Plotly's keys]. Only named lines get a key.
const CHARTS = [
  ["State of charge", "%", ".1f", 2, ({ soc, soc_sigma }) => {
    const edge = (sigmas) => soc.map((value, n) => value == null ? null : 100 * Math.min(Math.max(value + sigmas * soc_sigma[n], 0), 1));
    return [["", "ok", edge(-1), { band: edge(1) }], ["SOC", "ok", edge(0)]];
  }],
  ["Current", "A", ".2f", 0.5, (data) => [
    ["CCL", "amber", data.charge_limit_a, { dash: "dot" }],
    ["Current", "blue", data.current_a],
  ]],
  ["Voltage", "V", ".2f", 0.2, (data) => [["Voltage", "blue", data.voltage_v]]],
  ["Cells", "V", ".3f", 0.02, (data) => [["Highest", "amber", data.cell_max_v], ["Lowest", "blue", data.cell_min_v]]],
  ["Plating margin", "mV", ".0f", 20, (data) => [["Margin", "violet", data.anode_v.map((v) => v == null ? null : 1e3 * v)]]],
  ["Temperature", "°C", ".1f", 5, (data) => [["Hottest", "amber", data.temperature_max_c], ["Coldest", "blue", data.temperature_min_c]]],
];

function layout(xaxis, yaxis) {
  const axis = { gridcolor: colour("line"), zerolinecolor: colour("dim"), automargin: true, ticklabelstandoff: 4 };
  return {
    margin: { l: 42, r: 8, t: 8, b: 24 },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: colour("dim") },
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("line"), font: { color: colour("text") } },
    showlegend: false,
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger must scroll
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, fixedrange: true, ...yaxis },
  };
}

/** The indices of each unbroken stretch. No line may bridge a time with no data. */
function stretches({ unix_s, step_s }, values) {
  const found = [];
  values.forEach((value, n) => {
    if (value == null) return;
    const since_s = unix_s[n] - unix_s[n - 1];
    if (values[n - 1] == null || since_s < 0 || since_s > 2 * step_s[n] + GAP_S) found.push([]);
    found.at(-1).push(n);
  });
  return found;
}

function trace(data, unit, form, [name, tone, values, { band, dash } = {}]) {
  const [x, y] = [[], []];
  const add = (indices, from) => indices.forEach((n) => (x.push(new Date(1000 * data.unix_s[n])), y.push(from[n])));
  for (const indices of stretches(data, values)) {
    add(indices, values);
    if (band) add([...indices].reverse(), band);
    x.push(x.at(-1));
    y.push(null);
  }
  if (band) return { x, y, mode: "none", fill: "toself", fillcolor: faint(tone), hoverinfo: "skip" };
  const line = { color: colour(tone), width: dash ? 1.25 : 1.75, dash };
  return { x, y, name, line, mode: "lines", hovertemplate: `%{y:${form}} ${unit}` };
}

/** A zoom lasts until `view` changes. */
export async function drawHistory(data, view) {
  const Plotly = await plotly;
  const charts = CHARTS.map(([title, unit, form, least, linesOf], index) => {
    const lines = linesOf(data).filter(([, , values]) => known(values).length);
    const named = lines.filter(([name]) => name);
    const keys = named.length > 1 && named.map(([name, tone]) => h("span.key", { style: `--fill:var(--${tone})` }, name));
    const box = byId("charts").children[index] ?? byId("charts").appendChild(h("div", h("div"), h("div.plot")));
    box.firstChild.replaceWith(h("div.head", h("h3", `${title}, ${unit}`), h("span.note", keys)));
    box.hidden = !lines.length;
    return [box, lines.map((line) => trace(data, unit, form, line)), least];
  }).filter(([box]) => !box.hidden);
  byId("charts").classList.toggle("pairs", charts.length % 3 > 0);
  for (const [box, traces, least] of charts) {
    const all = known(traces.flatMap(({ y }) => y));
    const [low, high] = [Math.min(...all), Math.max(...all)];
    const half = 0.55 * Math.max(high - low, least); // or noise would fill a quiet chart
    const range = [(low + high) / 2 - half, (low + high) / 2 + half];
    const xaxis = { type: "date", nticks: 6, showgrid: false, tickangle: 0, hoverformat: "%b %-d %H:%M:%S", tickformatstops: [
      { dtickrange: [null, 59_999], value: "%H:%M:%S" },
      { dtickrange: [60_000, 86_399_999], value: "%H:%M" },
      { dtickrange: [86_400_000, null], value: "%b %-d" },
    ] };
    const size = { width: box.clientWidth, height: box.lastChild.clientHeight };
    Plotly.react(box.lastChild, traces, { ...layout(xaxis, { nticks: 6, range }), ...size, hovermode: "x unified", uirevision: view }, OPTIONS);
  }
}

/** Z = jωL + Rs + 1 / (1/Rct + Q (jω)^n), as [real, imaginary]. */
function impedance({ inductance_h, rs_ohm, rct_ohm, cpe_q, cpe_n }, hz) {
  const omega = 2 * Math.PI * hz;
  const [size, angle] = [cpe_q * omega ** cpe_n, (cpe_n * Math.PI) / 2];
  const [g, b] = [(rct_ohm ? 1 / rct_ohm : 0) + size * Math.cos(angle), size * Math.sin(angle)];
  return [rs_ohm + g / (g * g + b * b), omega * inductance_h - b / (g * g + b * b)];
}

export async function drawNyquist({ spectrum_ohm, circuit, rs_ohm, rct_ohm, cd_f }) {
  const Plotly = await plotly;
  const model = circuit ?? (rs_ohm && rct_ohm && cd_f && { inductance_h: 0, rs_ohm, rct_ohm, cpe_q: cd_f, cpe_n: 1 });
  byId("nyquist").hidden = !model && !spectrum_ohm.length;
  if (byId("nyquist").hidden) return;
  const points = (ohms) => ({ x: ohms.map(([re]) => 1e3 * re), y: ohms.map(([, im]) => -1e3 * im) });
  const measured_hz = spectrum_ohm.map(([hz]) => hz);
  // A fitted curve holds only near what was measured; three amplitudes give a whole half circle.
  const peak_hz = 1 / (2 * Math.PI * rct_ohm * cd_f);
  const [low_hz, high_hz] = circuit ? [Math.min(...measured_hz), Math.max(...measured_hz)] : [peak_hz / 100, peak_hz * 100];
  const curve = model ? Array.from({ length: 81 }, (_, n) => impedance(model, low_hz * (high_hz / low_hz) ** (n / 80))) : [];
  const text = measured_hz.map((hz) => withPrefix(hz, "Hz").replace(/\.0+(?=\s)/, ""));
  const traces = [
    { ...points(curve), mode: "lines", line: { color: colour("violet"), width: 1.75 }, hoverinfo: "skip" },
    { ...points(spectrum_ohm.map(([, ohms]) => ohms)), text, mode: text.length > 5 ? "markers" : "markers+text", textposition: text.map((_, n) => (n === 0 ? "bottom left" : n === text.length - 1 ? "bottom right" : "bottom center")),
      cliponaxis: false, marker: { color: colour("blue"), size: 7 }, hovertemplate: "%{text}: %{x:.2f}, %{y:.2f} mΩ<extra></extra>" },
  ];
  const axes = layout({ title: { text: "Re Z, mΩ" }, zeroline: false }, { title: { text: "−Im Z, mΩ" }, scaleanchor: "x", fixedrange: false });
  Plotly.react("nyquist", traces, { ...axes, dragmode: false, width: byId("circuit").clientWidth, height: 230 }, OPTIONS);
}
