"""The live terminal view of a pack. It fits 80 × 24."""

import contextlib
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.rule import Rule
from rich.table import Table
from rich.text import Text

from bms_daemon.config.schema import Config
from bms_daemon.estimates import CapacitorEstimates
from bms_daemon.messages import Event, Limit, Listener, Overview, Relay, Status

_EVENT_LINES = 6
_BAR_WIDTH = 10
_BAR_SPAN_V = 0.1
_STYLES = {"trip": "bold red", "warning": "yellow", "release": "green", "soc": "cyan"}


class View:
    """Remembers the last status. It is drawn from another thread, at that thread's pace."""

    def __init__(
        self,
        config: Config,
        note: str,
        true_soc: Callable[[], float] | None,
        url: str | None = None,
    ) -> None:
        self._title = f"{config.describe()}, {note}"
        self._true_soc, self._url = true_soc, url
        self._last: Overview | None = None
        self._events: deque[Event] = deque(maxlen=_EVENT_LINES)

    def __call__(self, overview: Overview) -> None:
        self._last = overview
        self._events.extend(_events_of(overview))

    def __rich__(self) -> RenderableType:
        overview = self._last
        if overview is None:
            return Text("Waiting for the board")
        # Of several strings, the details are those of the one in the most trouble.
        status = max(filter(None, overview.strings), key=lambda status: len(status.faults))
        cells: tuple[RenderableType, ...] = ()
        if len(overview.strings) > 1 or len(status.cells_v) > 32:
            cells = Rule("strings", style="dim"), _strings(overview)
        elif status.cells_v or status.groups_v:
            cells = Rule("cells" if status.cells_v else "groups", style="dim"), _cells(status)
        return Group(
            Rule(Text(self._title, "bold"), style="dim"),
            self._overview(overview, status),
            *cells,
            Rule("events", style="dim"),
            *(event_line(event) for event in self._events.copy()),
            *([Rule(Text(f"Dashboard: {self._url}", "bold"), style="dim")] if self._url else []),
        )

    def _overview(self, overview: Overview, status: Status) -> Table:
        estimates = status.estimates
        soc = _with_sigma(overview.soc, estimates.soc_sigma, 100, ".1f", "%")
        if self._true_soc:
            soc.append(f" (true {100 * self._true_soc():.1f})", "dim")
        temperatures = " ".join(_shown(t, ".1f") for t in status.temperatures_c) or "-"
        grid = Table.grid(padding=(0, 1))
        for width in (7, 29, 10, 31):
            grid.add_column(width=width, no_wrap=True, style="dim" if width <= 10 else "")
        pack = f"{_shown(overview.voltage_v, '.2f')} V  {_shown(overview.current_a, '+.1f')} A"
        grid.add_row("Time", _clock(status.time_s), "State", _health(status))
        grid.add_row("SOC", soc, "CVL", _limit(overview.charge_voltage_v, ".2f", "V"))
        grid.add_row("Pack", pack, "CCL", _limit(overview.charge_limit_a, ".1f", "A"))
        grid.add_row(
            "Temp",
            f"{temperatures} °C",
            "DCL",
            _limit(overview.discharge_limit_a, ".1f", "A"),
        )
        grid.add_row(*_inside(status), "Switches", _relays(status.relays))
        return grid


def _inside(status: Status) -> tuple[str, Text]:
    """What the chemistry's own estimator sees."""
    estimates, impedance = status.estimates, status.estimates.impedance
    if estimates.cells_anode_v:
        potential = _with_sigma(estimates.anode_v, estimates.anode_sigma_v, 1000, ".0f", "mV")
        return "Anode", potential.append(" (plates at 0)", "dim")
    if isinstance(estimates, CapacitorEstimates):
        energy = _shown(estimates.state_of_energy and 100 * estimates.state_of_energy, ".0f")
        ohms = _shown(
            estimates.series_resistance_ohm and 1e3 * estimates.series_resistance_ohm, ".0f"
        )
        return "Energy", Text(f"{energy} %  {_shown(estimates.capacitance_f, '.1f')} F  {ohms} mΩ")
    if impedance is None:
        return "", Text()
    if not (impedance.rs_ohm and impedance.rct_ohm and impedance.cd_f):
        return "Z", Text("no circuit fits the sweep")
    ohms = f"Rs {1000 * impedance.rs_ohm:.1f} Rct {1000 * impedance.rct_ohm:.1f} mΩ"
    return "Z", Text(f"{ohms} {1000 * impedance.cd_f:.0f} mF")


def _cells(status: Status) -> Table:
    """Two columns of bars that zoom in on the cells' differences."""
    voltages_v = status.cells_v or status.groups_v
    known_v = [v for v in voltages_v if not math.isnan(v)] or [0.0]
    span_v = max(_BAR_SPAN_V, 1.2 * (max(known_v) - min(known_v)))
    floor_v = (max(known_v) + min(known_v) - span_v) / 2
    anodes_v = status.estimates.cells_anode_v
    lines = []
    for index, voltage_v in enumerate(voltages_v):
        filled = 0 if math.isnan(voltage_v) else round(_BAR_WIDTH * (voltage_v - floor_v) / span_v)
        bled = status.balancing >> index & 1
        line = Text.assemble(
            (f"{index + 1:>2} ", "dim"),
            f"{_shown(voltage_v, '.3f'):>5} V ",
            (f"{'█' * filled:<{_BAR_WIDTH}}", "yellow" if bled else "green"),
            (" bleed" if bled else " " * 6, "yellow"),
        )
        if anodes_v:
            line.append(f"{_shown(1000 * anodes_v[index], '.0f'):>5} mV", "dim")
        lines.append(line)
    grid, half = Table.grid(padding=(0, 3)), -(-len(lines) // 2)
    for row in range(half):
        grid.add_row(*lines[row::half])
    return grid


def _strings(overview: Overview) -> Table:
    grid = Table.grid(padding=(0, 2))
    for number, status in zip(overview.names or overview.numbers, overview.strings, strict=True):
        if status is None:
            grid.add_row(Text(f"{number:>2}"), "not heard yet")
            continue
        known_v = [v for v in status.cells_v if not math.isnan(v)]
        grid.add_row(
            Text(f"{number:>2}"),
            f"{_shown(status.pack_v, '.2f')} V {_shown(status.current_a, '+6.1f')} A",
            f"cells {min(known_v):.3f} to {max(known_v):.3f} V" if known_v else "",
            _health(status) if status.faults else _relays(status.relays),
        )
    return grid


def _events_of(overview: Overview) -> list[Event]:
    events, label = overview.status.events, overview.label(overview.string)
    if len(overview.strings) == 1:
        return events
    return [replace(event, name=f"{label} {event.name}") for event in events]


def _health(status: Status) -> Text:
    trips = [fault for fault in status.faults if fault.level != "warning"]
    if not status.faults:
        return Text("well", "green").append(f", in {status.stage}", "default")
    names = ", ".join(fault.name for fault in trips or status.faults)
    return Text(names, _STYLES["trip" if trips else "warning"])


def _limit(limit: Limit, form: str, unit: str) -> Text:
    unbound = limit.cause in ("maximum", "bulk", "absorption", "float")
    cause = limit.cause.replace("_", " ")
    return Text.assemble(
        f"{limit.value:>6{form}} {unit}  ", (cause, "dim" if unbound else "yellow")
    )


def _relays(closed: Relay) -> Text:
    shown = Relay.MAIN | closed & Relay.PRECHARGE if Relay.MAIN in closed else closed
    names = [str(relay.name).lower() for relay in shown]
    return Text(" + ".join(names) + " closed", "green") if names else Text("all open", "yellow")


def _with_sigma(value: float | None, sigma: float | None, scale: int, form: str, unit: str) -> Text:
    if value is None or sigma is None:
        return Text("unknown")
    return Text(f"{scale * value:{form}} ± {scale * sigma:{form}} {unit}")


def _shown(value: float | None, form: str) -> str:
    return "?" if value is None or math.isnan(value) else format(value, form)


def _clock(time_s: float) -> str:
    minutes, seconds = divmod(int(time_s), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"


def event_line(event: Event) -> Text:
    return Text.assemble(
        (f"{_clock(event.time_s)} ", "dim"),
        (f"{event.kind:<8}{event.name}: {event.text}", _STYLES.get(event.kind, "")),
        no_wrap=True,
        overflow="ellipsis",
    )


@contextlib.contextmanager
def showing(view: View, console: Console) -> Iterator[Listener]:
    """A listener that keeps the view live; into a pipe, it prints the events and a last view."""

    def listen(overview: Overview) -> None:
        view(overview)
        for event in () if console.is_terminal else _events_of(overview):
            console.print(event_line(event))

    if console.is_terminal and not console.quiet:
        with Live(view, console=console, refresh_per_second=5):
            yield listen
    else:
        yield listen
        console.print(view)
