"""Scenario files: what the emulated rig is made of, and what happens to it when."""

from collections.abc import Iterator
from itertools import count, pairwise
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, ValidationError

from bms_daemon.common.tables import Table, problems_in, read_toml, refuse
from bms_daemon.config.schema import Config
from bms_daemon.emulator.speakers import SPEAKERS
from bms_daemon.settings.section import Fraction, NonNegative, Positive, Section

Role = Literal["charge", "discharge", "precharge", "backup", "backup_charge", "main"]
Channel = Literal["cells", "groups", "pack", "load", "feedback", "lock_in", "inputs", "backup"]
Celsius = Annotated[float, Field(ge=-60, le=200)]
Amps = Annotated[float, Field(ge=0, le=100_000)]
Error = Annotated[float, Field(ge=-100_000, le=100_000)]

Point = Annotated[list[Annotated[float, Field(ge=-1e6, le=1e6)]], Field(min_length=3, max_length=3)]


class Start(Section):
    soc: Fraction = Field(default=0.5, description="The cells' mean state of charge.")
    soc_offset: dict[str, Annotated[float, Field(ge=-1, le=1)]] = Field(
        default={}, description="Added to single cells, by number."
    )
    capacity_factor: dict[str, Annotated[float, Field(ge=0.1, le=10)]] = Field(
        default={}, description="Multiplies the capacity of single cells."
    )
    resistance_factor: dict[str, Annotated[float, Field(ge=0.1, le=100)]] = Field(
        default={}, description="Multiplies the resistance of single cells."
    )
    string_soc_offset: dict[str, Annotated[float, Field(ge=-1, le=1)]] = Field(
        default={}, description="Added to whole strings, by number."
    )
    string_resistance_factor: dict[str, Annotated[float, Field(ge=0.1, le=100)]] = Field(
        default={}, description="Multiplies the resistance of whole strings."
    )
    make_capacity_factor: float = Field(
        default=1.0, ge=0.1, le=10, description="Another make: its capacity over its rating."
    )
    make_shift: float = Field(
        default=0.0, ge=-0.2, le=0.2, description="Moves the middle of its curve along the SOC."
    )
    make_level_v: float = Field(default=0.0, ge=-0.1, le=0.1, description="Raises its whole curve.")
    seed: int = Field(default=0, description="For the cells' scatter and the sensors' noise.")
    lag_s: float = Field(
        default=3.0, ge=0, le=600, description="How late charger and load obey a limit."
    )
    channels: list[Channel] | None = Field(
        default=None, description="What the board measures. By default, what suits the chemistry."
    )
    spectrum_ohm: list[Point] = Field(
        default=[],
        description="What the lock-in sees in the battery's place: rows of Hz, Re Z and Im Z.",
    )
    lock_in_gain: float = Field(default=1.0, gt=0, le=100, description="The amplifier's error.")
    lock_in_corner_hz: Positive | None = Field(
        default=None, description="Above this the amplifier's gain falls, and its phase lags."
    )
    probes: int = Field(default=2, ge=0, le=8, description="Number of temperature probes.")
    quirks: list[str] = Field(default=[], description="Ways in which a BMS's firmware differs.")
    echo: bool = Field(default=False, description="The adapter hands each request back.")
    clock_ms: int = Field(default=0, ge=0, lt=2**32, description="The board's clock at the start.")


class Step(Section):
    """Each key stays in force until a later step sets it again."""

    at_s: NonNegative = Field(default=0.0, description="When the step takes effect.")
    string: int = Field(default=0, ge=0, description="The one string that it is for; 0 for all.")
    charger_a: Amps = Field(default=0.0, description="What the charger could supply.")
    load_a: Amps = Field(default=0.0, description="What the load wants.")
    standing_load_a: Amps = Field(
        default=0.0, description="A load that heeds no limit, and draws during precharge too."
    )
    ambient_c: Celsius = Field(default=25.0, description="The air. The battery starts at it.")
    battery_c: Celsius | None = Field(
        default=None, description="Sets the battery's temperature, once."
    )
    obey_limits: bool = Field(default=True, description="Whether charger and load heed the limits.")
    obey_charge_current: bool = Field(
        default=True, description="If false, the charger heeds only the voltage limit."
    )
    voltmeter_error_v: Error = Field(default=0.0, description="How high the charger's own reads.")
    grid_a: Amps = Field(default=0.0, description="What an inverter adds when asked for charge.")
    charger_leak_a: Amps = Field(
        default=0.0, description="The least current that the charger can do."
    )
    ignition: bool = Field(default=True, description="The vehicle is switched on.")
    cell_leak_a: dict[str, Amps] = Field(default={}, description="Micro-shorts in single cells.")
    load_short: bool = Field(default=False, description="The load's side is shorted.")
    welded: list[Role] = Field(default=[], description="Relays that cannot open.")
    stuck_open: list[Role] = Field(default=[], description="Relays that cannot close.")
    cell_error_v: dict[str, Error] = Field(
        default={}, description="Added to single cells' readings."
    )
    group_error_v: dict[str, Error] = Field(
        default={}, description="Added to single groups' readings."
    )
    pack_error_v: Error = Field(default=0.0, description="Added to the total's reading.")
    current_error_a: Error = Field(default=0.0, description="Added to the current's reading.")
    current_gain: float = Field(
        default=1.0, ge=-10, le=10, description="Multiplies that reading: 0 is a dead sensor."
    )
    ripple: Fraction = Field(
        default=0.0, description="The current's ripple, of which each reading catches any point."
    )
    current_lag_s: float = Field(default=0.0, ge=0, le=600, description="That reading's age.")
    probe_error_c: dict[str, Error] = Field(
        default={}, description="Added to single temperature readings."
    )
    open_wire: int = Field(
        default=0, ge=0, description="The tap above this cell is broken; 0 for none."
    )
    probe_faults: dict[str, Literal["open", "short", "detached"]] = Field(
        default={}, description="By probe number."
    )
    unreadable: list[Literal["cells", "current"]] = Field(
        default=[], description="Failed readings."
    )
    ignores_writes: bool = Field(default=False, description="A BMS leaves its FETs as they are.")
    sleeps_after_s: Positive | None = Field(
        default=None, description="A BMS falls silent after this long with no current."
    )
    silent: bool = Field(default=False, description="Nothing passes over the line, either way.")
    silent_boards: list[str] = Field(default=[], description="The same for single boards, by id.")
    unplugged: bool = Field(default=False, description="A string is off the bus and off its line.")
    silent_shunt: bool = Field(default=False, description="A shunt sends nothing.")
    shunt_gain: float = Field(default=1.0, ge=-10, le=10, description="Multiplies its reading.")
    late_replies: bool = Field(
        default=False, description="A BMS answers only after the next request on its line."
    )
    babbling: bool = Field(default=False, description="A board sends noise in place of frames.")
    bms_charge_limit_a: Positive | None = Field(
        default=None, description="The limit that a BMS states. By default, its trip level."
    )
    bms_discharge_limit_a: Positive | None = Field(default=None, description="Likewise.")
    damaged_frames: Fraction = Field(
        default=0.0, description="Share of samples with a flipped bit."
    )
    repeated_frames: Fraction = Field(default=0.0, description="Share of samples sent twice.")
    reset: bool = Field(default=False, description="Resets the board, once.")


class Scenario(Section):
    version: Literal[1] = Field(default=1, description="The format of this file.")
    repeat_s: Annotated[Positive, Field(ge=1)] | None = Field(
        default=None, description="Run the steps again after this long."
    )
    start: Start = Start()
    step: list[Step] = Field(default=[])

    def steps(self) -> Iterator[tuple[float, Step]]:
        for lap in count() if self.repeat_s and self.step else (0,):
            for step in self.step:
                yield lap * (self.repeat_s or 0) + step.at_s, step

    def of_string(self, number: int) -> "Scenario":
        """One string's view. Keys for single cells at the start belong to the first string."""
        start, key = self.start, str(number)
        changes: dict[str, object] = {
            "seed": start.seed + 1000 * (number - 1),
            "soc": start.soc + start.string_soc_offset.get(key, 0),
            "string_resistance_factor": {"1": start.string_resistance_factor.get(key, 1)},
        }
        if number > 1:
            changes |= {"soc_offset": {}, "capacity_factor": {}, "resistance_factor": {}}
        steps = [step for step in self.step if step.string in (0, number)]
        return self.model_copy(update={"start": start.model_copy(update=changes), "step": steps})


def load_scenario(path: Path, config: Config) -> Scenario:
    return make_scenario(read_toml(path), config, source=path)


def make_scenario(table: Table, config: Config, source: object = "scenario") -> Scenario:
    try:
        scenario = Scenario.model_validate(table)
    except ValidationError as error:
        raise refuse(source, list(problems_in(error, Scenario).values())) from error
    if problems := list(_problems(scenario, config)):
        raise refuse(source, problems)
    return scenario


def _problems(scenario: Scenario, config: Config) -> Iterator[str]:
    pack, strings = config.pack, max(len(config.pack.strings), 1)
    sizes = {"group_error_v": pack.groups, "probe_faults": scenario.start.probes}
    sizes["probe_error_c"] = scenario.start.probes
    sizes |= {"string_soc_offset": strings, "string_resistance_factor": strings}
    steps = {f"step[{number}]": step for number, step in enumerate(scenario.step, start=1)}
    for name, table in ({"start": scenario.start} | steps).items():
        for key, value in table:
            most = sizes.get(key, pack.cells * pack.parallel)
            for number in value if isinstance(value, dict) else ():
                if number not in map(str, range(1, most + 1)):
                    yield f"{name}.{key}: {number!r} is not a number from 1 to {most}"
    kinds = dict.fromkeys(own.board.kind for own in config.each)
    known = [quirk for kind in kinds if kind in SPEAKERS for quirk in SPEAKERS[kind].known_quirks]
    for quirk in sorted(set(scenario.start.quirks).difference(known)):
        yield f"start.quirks: {quirk!r} is not one of this board's ({', '.join(known) or 'none'})"
    if any(row[0] <= 0 for row in scenario.start.spectrum_ohm):
        yield "start.spectrum_ohm: each row must start with a frequency above 0"
    for name, step in steps.items():
        if step.string > strings:
            yield f"{name}.string: the pack has only {strings}"
        for board_id in set(step.silent_boards).difference(*pack.strings):
            yield f"{name}.silent_boards: pack.strings has no board {board_id!r}"
        if step.open_wire >= config.pack.cells:
            yield f"{name}.open_wire: there is no tap between cell {step.open_wire} and the next"
        if scenario.repeat_s and step.at_s >= scenario.repeat_s:
            yield f"{name}.at_s must be below repeat_s"
    for (_, before), (name, step) in pairwise(steps.items()):
        if step.at_s < before.at_s:
            yield f"{name}.at_s ({step.at_s:g}) is earlier than the step before it"
