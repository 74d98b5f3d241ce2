// A bar for each cell, or for each group where cells are not measured, zoomed in on their spread.
import { amount, fixed, h, known, range } from "./parts.js";

const LEAST_SPAN_V = 0.05;
const LABELLED = 48;

export function cells(string, where) {
  const grouped = !string?.cells_v.length;
  const voltages_v = (grouped ? string?.groups_v : string.cells_v) ?? [];
  if (!voltages_v.length) return null;
  const [low_v, high_v] = [Math.min, Math.max].map((pick) => pick(...known(voltages_v)));
  const span_v = Math.max(LEAST_SPAN_V * (grouped ? 4 : 1), 1.3 * (high_v - low_v));
  const floor_v = (high_v + low_v - span_v) / 2;
  const { cells_soc, cells_anode_v, cells_capacity_ah } = string.estimates;

  const cell = (volts, index) => {
    const number = index + 1;
    const faults = string.faults.filter((fault) => fault.cell === number);
    const bled = grouped ? string.balancing.length > 0 : string.balancing.includes(number);
    const tone = faults.some((fault) => fault.level !== "warning") ? "tripped" : faults.length || volts == null ? "warning" : "";
    const extreme = [low_v, high_v].some((end_v) => voltages_v.indexOf(end_v) === index);
    const details = grouped ? [] : [
      amount(cells_soc[index], 0, "%", 100),
      amount(cells_anode_v[index], 0, "mV from plating", 1e3),
      amount(cells_capacity_ah[index], 1, "Ah"),
    ];
    const title = `${grouped ? "Group" : "Cell"} ${number}: ${known([amount(volts, 4, "V") ?? "no reading", ...details, bled ? "balancing" : null]).join(", ")}`;
    return h(`div.cell.${tone}.${bled ? "bled" : ""}.${extreme ? "extreme" : ""}`, { title },
      h("div.volts", fixed(volts, 3)),
      h("div.well", volts != null && h("i", { style: `--level:${((volts - floor_v) / span_v).toFixed(3)}` })),
      h("div.note", number));
  };

  const count = voltages_v.length;
  const dense = count > LABELLED;
  const columns = Math.ceil(count / Math.ceil(count / (dense ? 32 : 16)));
  const some = known(voltages_v).length > 0;
  return [
    h("div.head",
      h("h2", (grouped ? "Groups of cells" : "Cells") + where),
      string.balancing.length > 0 && h("span.key.bled.note", "Balancing"),
      h("span.note", some ? `${range(voltages_v, 3, "V")}, spread ${amount(high_v - low_v, 0, "mV", 1e3)}` : "No readings")),
    h(`div.cells.${dense ? "dense" : ""}`, { style: `--columns:${columns}` }, voltages_v.map(cell)),
  ];
}
