// The banner: is the pack well, and if it is limited, why.
import { duration, h, label, sentence, withPrefix, words } from "./parts.js";

const SIGNS = { ok: "✓", warning: "!", tripped: "✕", stale: "?" };
export const isBound = (limit) => !["maximum", "backup"].includes(limit.cause);

export const banner = (state, title, ...rest) =>
  h(`div.verdict.${state}`, h("span.sign", { "aria-hidden": true }, SIGNS[state]), h("div", h("h2", title), rest));

export function verdict(status, pack) {
  const troubles = h("ul", faults(status), status.warnings.map((text) => h("li", sentence(text))));
  if (status.state === "stale") {
    const text = pack.command_timeout
      ? "The board opens its contactors by its command timeout, after any ride-through."
      : "This board has no command timeout, so its switches stay as they were. Only its own protection is left.";
    return banner("stale", status.summary, h("p", `No new readings arrive. ${text}`), troubles);
  }
  return banner(status.state, title(status), troubles, [activity(status, pack), ...bounds(status)].map((text) => h("p", text)));
}

function title({ state, strings, charge_limit_a: charge, discharge_limit_a: discharge }) {
  if (state !== "tripped") return state === "ok" ? "All is well" : "Needs attention";
  // Not "stopped": with no switch to open, the current may go on.
  if (!charge.value && !discharge.value) return "No charge or discharge is allowed";
  if (!charge.value || !discharge.value) return `No ${charge.value ? "discharge" : "charge"} is allowed`;
  return strings.length > 1 ? "A string has tripped" : "Protection has tripped";
}

function activity({ current_a, power_w, strings }, pack) {
  if (power_w == null) return "The power is unknown.";
  if (Math.abs(current_a) < 0.005 * pack.max_discharge_a * pack.strings) return "At rest.";
  const [doing, end] = current_a > 0 ? ["Charging", "full"] : ["Discharging", "empty"];
  const left_s = strings.length === 1 && strings[0].estimates[`time_to_${end}_s`];
  return `${doing} at ${withPrefix(Math.abs(power_w), "W")}${left_s ? `, ${end} in about ${duration(left_s)}` : ""}.`;
}

function bounds(status) {
  return [["Charge", status.charge_limit_a], ["Discharge", status.discharge_limit_a]]
    .filter(([, limit]) => isBound(limit) && (limit.value || status.state !== "tripped"))
    .map(([way, { value, reason }]) => `${way} is ${value ? `limited to ${value.toFixed(1)}\u00a0A` : "not allowed"}: ${reason}.`);
}

function faults(status) {
  const { state, strings } = status;
  return strings.map((string, index) => {
    const where = strings.length > 1 ? `${label(status, index)}, ` : "";
    if (!string) return h("li", sentence(`${where}not heard yet`));
    return string.faults.map(({ name, level, cause, since_s }) => {
      if (name === "stale_data") return state !== "stale" && h("li", h("b.toned.tripped", sentence(`${where}no data`)));
      const age = string.stale ? "" : `, ${duration(string.time_s - since_s)} ago`;
      const what = { warning: "Warning", tripped: "Tripped", latched: "Latched" }[level] + age;
      const next = level === "latched" ? ". Remove the cause, then run bmsd reset." : "";
      const heading = h(`b.toned.${level === "warning" ? level : "tripped"}`, sentence(where + words(name)));
      return h("li", heading, `: ${name === "bms_alarm" && string.alarms.join(", ") || cause}. `, h("span.note", what + next));
    });
  });
}
