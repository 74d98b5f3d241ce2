// The cards about now. `string` is the chosen string, or null while it has no fresh data.
import { amount, bar, big, facts, fixed, h, head, known, label, range, sentence, withPrefix, words } from "./parts.js";
import { isBound } from "./verdict.js";

const ANODE_SCALE_V = [-0.05, 0.25];
export const fresh = (string) => (string && !string.stale ? string : null);

export function charge(status) {
  const strings = known(status.strings.map(fresh));
  const all = (name) => known(strings.map((string) => string.estimates[name]));
  const { soc } = status;
  const band = all("soc_sigma").length ? Math.max(...all("soc_sigma")) : null;
  const digits = band != null && band < 0.02 ? 1 : 0;
  const stored_wh = all("energy_wh").length ? all("energy_wh").reduce((a, b) => a + b) : null;
  const stages = [...new Set(strings.map((string) => string.stage))];
  return [
    head("State of charge", sentence(stages.join(", "))),
    soc == null ? big("–", "unknown") : big(fixed(soc, digits, 100), band == null ? "%" : `% ± ${fixed(band, digits, 100)}`),
    soc == null ? bar("") : bar(soc < 0.1 ? "warning" : "ok", ["soft", soc - band, soc + band], ["solid", 0, soc - band], ["mark", soc, soc]),
    facts(
      ["Voltage", amount(status.voltage_v, 2, "V") ?? "–"],
      ["Current", amount(status.current_a, Math.abs(status.current_a) < 10 ? 2 : 1, "A") ?? "–"],
      ["Stored", withPrefix(stored_wh, "Wh")],
      ["Coldest", amount(extreme(Math.min, strings), 1, "°C")],
      ["Hottest", amount(extreme(Math.max, strings), 1, "°C")],
    ),
    all("soc_by_counting").includes(true) && h("p.note", "By coulomb counting: the voltage does not fit the cell's model."),
  ];
}

function extreme(pick, strings) {
  const probes_c = known(strings.flatMap((string) => string.temperatures_c));
  return probes_c.length ? pick(...probes_c) : null;
}

export function limits(status, string, pack, where) {
  const way = (name, limit, most_a, now_a) => {
    const tone = !isBound(limit) ? "" : limit.value || status.state !== "tripped" ? "warning" : "tripped";
    return h(`div.${tone}`,
      h("div.head", name, h("b", amount(limit.value, 1, "A"))),
      bar("thin", ["soft", 0, limit.value / most_a], ["solid", 0, now_a / most_a]),
      h(tone ? "p.note.toned" : "p.note", sentence(limit.reason)));
  };
  const relays = pack.relays.filter((role) => role !== "precharge" || string?.relays.includes(role));
  const { value, cause, reason } = status.charge_voltage_v;
  const lowered = !["bulk", "absorption", "float", "backup"].includes(cause);
  return [
    head("Limits", `Charge voltage (CVL) ${amount(value, 2, "V")}`),
    lowered && h("p.note.toned.warning", `The CVL is lowered: ${reason}.`),
    way("Charge current (CCL)", status.charge_limit_a, pack.max_charge_a * pack.strings, status.current_a),
    way("Discharge current (DCL)", status.discharge_limit_a, pack.max_discharge_a * pack.strings, -status.current_a),
    string && relays.length > 0 && h("div.chips", where && h("span.note", sentence(where.slice(2))), relays.map((role) => {
      const closed = string.relays.includes(role);
      return h(closed ? "span.chip.ok" : "span.chip", `${closed ? "●" : "○"} ${sentence(words(role))} ${closed ? "on" : "off"}`);
    })),
  ];
}

/** What the chemistry's own estimator sees. */
export function inside(string, pack, where) {
  const estimates = string?.estimates;
  if (estimates?.cells_anode_v.length) return plating(estimates, pack, where);
  if (estimates?.state_of_energy === undefined) return null;
  return [
    head(`Usable energy${where}`),
    big(fixed(estimates.state_of_energy, 0, 100), "%"),
    bar("", ["solid", 0, estimates.state_of_energy]),
    facts(
      ["Capacitance", amount(estimates.capacitance_f, 1, "F") ?? "unknown"],
      ["Resistance", amount(estimates.series_resistance_ohm, 1, "mΩ", 1e3) ?? "unknown"],
      ["Backup", amount(string.backup_v, 2, "V")],
    ),
  ];
}

function plating({ anode_v, anode_sigma_v, anode_limit_a, cells_anode_v }, pack, where) {
  const title = `Plating margin${where}`;
  if (anode_v == null) return [head(title), big("–", "unknown"), h("p.note", "A cautious table limits the charge instead.")];
  const [low_v, high_v] = ANODE_SCALE_V;
  const at = (volts) => Math.min((volts - low_v) / (high_v - low_v), 0.995);
  const tone = anode_v <= 0 ? "tripped" : anode_v < pack.anode_margin_v ? "warning" : "";
  return [
    head(title, cells_anode_v.length > 1 && `Least in cell ${cells_anode_v.indexOf(anode_v) + 1}`),
    big(h(`span.toned.${tone}`, fixed(anode_v, 0, 1e3)), `mV ± ${fixed(anode_sigma_v, 0, 1e3)}`),
    h("div",
      bar("", ["soft.tripped", 0, at(0)], ["soft", at(anode_v - anode_sigma_v), at(anode_v + anode_sigma_v)], ["mark", at(anode_v), at(anode_v)]),
      h("p.scale.note", h("span", "Plating"), h("span", `${fixed(high_v, 0, 1e3)} mV`))),
    h("p.note", "The estimated anode potential. Lithium plates below 0 mV",
      anode_limit_a == null ? "." : `; up to ${amount(anode_limit_a, 1, "A")} should keep clear of that.`),
  ];
}

export function strings(status, chosen) {
  if (status.strings.length < 2) return null;
  const row = (string, index) => {
    const faults = string?.faults ?? [];
    const trip = faults.find((fault) => fault.level !== "warning");
    const [tone, text] = !fresh(string) ? ["stale", "No data"]
      : faults.length ? [trip ? "tripped" : "warning", sentence(words((trip ?? faults[0]).name))]
      : string.relays.length ? ["ok", "Connected"] : ["warning", "Not connected"];
    const cells = range(string?.cells_v ?? [], 3, "V");
    return h("button.string", { "data-string": index, "aria-pressed": index === chosen },
      h("b", sentence(label(status, index))),
      h("span", amount(fresh(string)?.estimates.shown_soc, 0, "%", 100) ?? "–"),
      h("span", amount(string?.pack_v, 2, "V") ?? "–"),
      h("span", amount(string?.current_a, 1, "A") ?? "–"),
      h("span.note", cells, fresh(string) && ` · up to ${fixed(string.charge_limit_a.value, 0)}\u00a0A in, ${fixed(string.discharge_limit_a.value, 0)}\u00a0A out`),
      h(`span.chip.${tone}`, text));
  };
  return [head("Strings", "Choose one to see its details"), h("div", status.strings.map(row))];
}
