// Follows the daemon, and decides what to draw and when.
import * as cards from "./cards.js";
import { cells } from "./cells.js";
import { drawHistory, drawNyquist } from "./charts.js";
import { circuit, events, health } from "./health.js";
import { byId, clock, duration, fixed, h, label, show } from "./parts.js";
import { banner, verdict } from "./verdict.js";

const SPANS_S = { "10 min": 600, "1 h": 3600, "24 h": 86_400, "7 d": 604_800, "30 d": 2_592_000, "1 y": 31_536_000 };
const SILENCE_MS = 8000; // the daemon sends at least every 2.5 s
const RETRY_MS = 2000;
const view = { string: 0, span_s: 3600, trip: null };
let pack, status, stream;
let heard_ms = Date.now();
let tried_ms = 0;
let lost = false;
let chosen = false; // until someone picks a string, the one in the most trouble is shown

async function get(path) {
  const response = await fetch(`api/${path}`, { signal: AbortSignal.timeout(15_000) });
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
  return body;
}

/** Runs `task` when the key is new: one at a time, and again later if it fails. */
function onChange(task) {
  let [done, busy] = [null, false];
  return async (...key) => {
    if (busy || done === key.join()) return;
    busy = true;
    await task().then(() => (done = key.join()), console.warn);
    busy = false;
  };
}

const updatePack = onChange(async () => (pack = await get("pack"))); // the config may be reloaded
const updateEvents = onChange(async () => show("events", events((await get("events")).events, status)));
const updateNyquist = onChange(() => drawNyquist(status.strings[view.string].estimates.impedance));
const updateHistory = onChange(async () => {
  const path = view.trip ? `trip?number=${view.trip}` : `history?string=${status.numbers[view.string]}&span_s=${view.span_s}`;
  try {
    const data = await get(path);
    show("history-note", !data.unix_s.length && "No samples.");
    byId("charts").hidden = false;
    await drawHistory(data, path);
  } catch (error) {
    show("history-note", `No charts: ${error.message}`);
    byId("charts").hidden = true;
    throw error;
  }
});

function draw() {
  const stale = lost || status?.state === "stale";
  document.body.classList.toggle("lost", stale);
  byId("link").className = `chip ${stale || !status ? "stale" : "ok"}`;
  show("link", lost ? "Offline" : !status ? "Waiting" : stale ? "Stale" : `Live ${clock(status.unix_s)}`);
  document.title = stale || !status ? "No data · Battery" : `${fixed(status.soc, 0, 100)} % · ${status.summary}`;
  if (lost) {
    const age = `Last heard ${duration((Date.now() - heard_ms) / 1000)} ago. What is shown below is out of date.`;
    return show("verdict", banner("stale", "No connection to the daemon", h("p", age)));
  }
  if (!status) return show("verdict", banner("stale", "Waiting for the board"));

  const string = cards.fresh(status.strings[view.string]);
  const where = pack.strings > 1 ? `, ${label(status, view.string)}` : "";
  show("verdict", verdict(status, pack));
  show("charge", cards.charge(status));
  show("limits", cards.limits(status, string, pack, where));
  show("inside", cards.inside(string, pack, where));
  show("strings", cards.strings(status, view.string));
  show("cells", cells(string, where));
  show("health", health(status, string, where));
  show("history-title", view.trip ? "Raw samples around the trip" : `History${where}`);
  show("spans", Object.entries(SPANS_S).map(([name, span_s]) =>
    h("button", { "data-span": span_s, "aria-pressed": !view.trip && span_s === view.span_s }, name)));

  const looks = [innerWidth, matchMedia("(prefers-color-scheme: dark)").matches];
  const sweep = string?.estimates.impedance;
  byId("impedance").hidden = !sweep;
  if (sweep) {
    show("circuit", circuit(string, where));
    updateNyquist(view.string, sweep.time_s, looks);
  }
  // Every open page asks on the same status, so the daemon works out one answer for all.
  const beat = (period_s) => Math.floor(status.unix_s / period_s);
  const changes = status.strings.map((each) => each && [each.relays, each.stage, each.faults.map((f) => f.name + f.level)]);
  updatePack(beat(30));
  updateEvents(beat(30), changes);
  updateHistory(beat(view.trip ? 10 : Math.min(Math.max(view.span_s / 480, 10), 300)), Object.values(view), looks, changes);
}

function connect() {
  stream?.close();
  tried_ms = Date.now();
  const opened = (stream = new EventSource("api/stream"));
  const described = get("pack").then((found) => (pack = found), () => opened.close());
  opened.onerror = () => opened.close();
  opened.onmessage = async ({ data }) => {
    if (!(await described)) return;
    [status, heard_ms, lost] = [JSON.parse(data), Date.now(), false];
    const troubles = status?.strings.map((string) => cards.fresh(string)?.faults.length ?? -1) ?? [0];
    if (!chosen || view.string >= pack.strings) view.string = troubles.indexOf(Math.max(...troubles));
    show("pack", pack.description);
    draw();
  };
}

// A hidden tab lets go of its connection: a browser has only six for each host.
function watch() {
  if (document.hidden) return stream?.close();
  lost = Date.now() - heard_ms > SILENCE_MS;
  const closed = !stream || stream.readyState === EventSource.CLOSED;
  if (Date.now() - tried_ms > (closed ? RETRY_MS : lost ? SILENCE_MS : Infinity)) connect();
  if (lost) draw();
}

document.addEventListener("click", ({ target }) => {
  const { string, span, trip } = target.closest("button")?.dataset ?? {};
  if (!(string ?? span ?? trip)) return;
  Object.assign(view, { trip, string: Number(string ?? view.string), span_s: Number(span ?? view.span_s) });
  chosen ||= Boolean(string);
  if (trip) byId("history").scrollIntoView({ behavior: "smooth" });
  draw();
});
document.addEventListener("visibilitychange", watch);
addEventListener("resize", draw);
setInterval(watch, 1000);
watch();
