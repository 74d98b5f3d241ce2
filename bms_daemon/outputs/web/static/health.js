// The slow things: health, impedance and events.
import { amount, clock, duration, facts, fixed, h, head, sentence, withPrefix, words, label } from "./parts.js";

const SOURCES = { counted: "coulomb counting", relaxation: "rest voltage", storage: "storage ageing" };
const TONES = { trip: "tripped", warning: "warning", gap: "warning", release: "ok" };

export function health(status, string, where) {
  const { health: found, current_offset_a } = string?.estimates ?? {};
  const tuning = status.tuning?.[status.strings.indexOf(string)];
  const band = found?.soh_sigma == null ? "" : ` ± ${fixed(found.soh_sigma, 0, 100)}`;
  const sources = found?.sources.map(({ name, soh }) => `${SOURCES[name] ?? name} ${amount(soh, 0, "%", 100)}`);
  return [
    head(`Health${where}`),
    facts(
      ["Capacity left", found?.soh == null ? "unknown" : amount(found.soh, 0, "%", 100) + band],
      ["Resistance rise", amount(found?.resistance_growth, 0, "%", 100)],
      ["Lost to time", amount(found?.storage_loss, 1, "%", 100)],
      ["Rest slope", amount(found?.slope_v_per_decade, 1, "mV/dec", 1e3)],
      ["Specific gravity", amount(found?.specific_gravity, 3, "")],
      ["Sensor offset", amount(current_offset_a, 0, "mA", 1e3)],
      ["Energy in", withPrefix(status.charged_wh, "Wh")],
      ["Energy out", withPrefix(status.discharged_wh, "Wh")],
    ),
    found?.over_discharged && h("p.toned.tripped", "Over-discharged: recharge it soon."),
    found?.odd_cells.map(({ cell, text }) => h("p.toned.warning", /^cell /i.test(text) ? sentence(text) : `Cell ${cell}: ${text}`)),
    string && found?.soh == null && h("p.note", "The capacity shows once the pack has been used over a wide range."),
    sources?.length > 0 && h("p.note", `Capacity from ${sources.join(", ")}.`),
    tuning && h("p.note", `Self-tuning: ${tuning}.`),
    found?.notes.map((text) => h("p.note", sentence(text))),
  ];
}

export function circuit(string, where) {
  const sweep = string.estimates.impedance;
  return [
    head(`Impedance${where}`, `Swept ${duration(Math.max(string.time_s - sweep.time_s, 0))} ago`),
    facts(
      ["Rs", amount(sweep.rs_ohm, 2, "mΩ", 1e3)],
      ["Rct", amount(sweep.rct_ohm, 2, "mΩ", 1e3)],
      ["Cd", sweep.cd_f < 1 ? amount(sweep.cd_f, 1, "mF", 1e3) : amount(sweep.cd_f, 2, "F")],
      ["Arc peak", withPrefix(sweep.peak_hz, "Hz")],
      ["Phase", sweep.phase_deg != null && `${fixed(sweep.phase_deg, 1)}°`],
      ["Least |Z|", amount(sweep.least_ohm, 2, "mΩ", 1e3)],
      ["Spread", amount(sweep.spread_ohm, 2, "mΩ", 1e3)],
      ["Spread rise", amount(sweep.spread_growth, 0, "%", 100)],
      ["Fit error", amount(sweep.circuit?.residual, 1, "%", 100)],
    ),
    sweep.problem && h("p.note.toned.warning", sentence(sweep.problem)),
  ];
}

export function events(list, status) {
  const { numbers, unix_s: now_s } = status;
  const whose = (number) => // a string that has left the bank keeps its events
    !numbers.includes(number) ? `string ${number}, ` : numbers.length > 1 ? `${label(status, numbers.indexOf(number))}, ` : "";
  const line = ({ number, unix_s, string, kind, name, text }) => {
    const what = { relay: `${name} switch`, stage: `${name} stage`, soc: `SOC ${name}`, trip: `${name} tripped`, gap: "gap" }[kind] ?? name;
    const [, state, why] = kind === "relay" ? text.match(/([^:]*)(.*)/) : [text, "", `: ${text}`];
    return h(`li.${TONES[kind] ?? ""}`,
      h("time.note", clock(unix_s, now_s)),
      h("span",
        h("b", sentence(whose(string) + words(`${what} ${state}`.trim()))), `${words(why)} `,
        kind === "trip" && h("button", { "data-trip": number }, "Show samples")));
  };
  return [head("Events"), list.length ? h("ul.events", list.map(line)) : h("p.note", "None yet.")];
}
