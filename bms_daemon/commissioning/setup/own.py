"""The questions for a board that speaks this project's protocol."""

from bms_daemon.commissioning.identify import Found
from bms_daemon.commissioning.setup.battery import ask_chemistry, ask_size
from bms_daemon.commissioning.setup.bought import ask_no_temperature
from bms_daemon.commissioning.setup.dialogue import Dialogue
from bms_daemon.commissioning.setup.draft import ASSUMED, Draft
from bms_daemon.common.tables import Table, lookup, read_toml
from bms_daemon.config import make_config
from bms_daemon.config.profiles import profile_path
from bms_daemon.devices.own import wire
from bms_daemon.settings.pack import CELLS_PER_GROUP

BUILDS = "cell-monitor", "impedance-rig", "capacitor-module"
"""The profiles of the boards in docs/hardware.md. A board gives raw counts, and these its gains."""
_OTHER = "other"
_OF_THE_BUILD = "sensors", "relays", "backup"


def ask_own(talk: Dialogue, draft: Draft, port: str, found: Found, hello: wire.Hello) -> None:
    builds = {name: read_toml(profile_path(name)) for name in BUILDS}
    named = (name for name, own in builds.items() if own["board"]["id"] == hello.board_id)
    build = talk.choice(
        "Which board of docs/hardware.md is it", [*BUILDS, _OTHER], next(named, _OTHER)
    )
    profile = builds.get(build) or read_toml(profile_path(_stock_profile(hello)))
    fixed: Table = {name: profile[name] for name in _OF_THE_BUILD if name in profile}
    example, sample = make_config(profile), found.sample
    counts = [count for count in sample.cells if count != wire.MISSING_16] if sample else []
    cell = example.sensors.cell.channels(1)[0]
    usual = None if example.pack.traits.needs_every_cell else example.pack.chemistry
    chemistry = ask_chemistry(talk, draft, [cell.value_v(count) for count in counts], usual)
    if chemistry.name != example.pack.chemistry:
        fixed = {name: table for name, table in fixed.items() if name == "sensors"}

    cells: float = hello.cells or CELLS_PER_GROUP * hello.groups
    if not cells and sample and sample.pack and sample.pack > 0 and chemistry.block_cell_v:
        pack_v = example.sensors.pack.value_v(sample.pack)
        print(f"The pack reads {pack_v:.2f} V. A 12 V block has 6 cells.")
        cells = 3 * round(pack_v / chemistry.block_cell_v / 3)  # blocks are of 6 V or more
    if chemistry.capacitor and talk.confirm("Is it two branches in parallel", default=False):
        draft.set("pack.parallel", 2)
        cells //= 2
    if not hello.cells:
        cells = talk.number("Cells in series", "", cells or None, wire.MAX_CELLS)
    draft.set("pack.cells", cells, ASSUMED * (talk.takes_defaults and not hello.cells))
    likely_ah = lookup(profile, "pack.capacity_ah")
    most_a = example.charge.max_current_a, example.discharge.max_current_a  # its parts' ratings
    ask_size(talk, draft, chemistry, likely_ah=likely_ah, most_a=most_a)

    draft.set("board.port", port)
    draft.set("board.id", hello.board_id, "no other board is driven")
    if found.baud != example.board.baud:
        draft.set("board.baud", found.baud)
    if "sensors" in fixed:
        guess = f"{ASSUMED} sensors; " * (build == _OTHER)
        draft.add({"sensors": fixed["sensors"]}, f"{guess}check each against a meter")
    else:
        print("The default gains are used. Check the readings against a meter; see [sensors].")
    if not hello.temperatures:
        ask_no_temperature(talk, draft)
    draft.add({name: table for name, table in fixed.items() if name != "sensors"})
    if not lookup(fixed, "relays.backup"):
        _ask_wiring(talk, draft)


def _stock_profile(hello: wire.Hello) -> str:
    """By what the board measures."""
    if hello.channels & wire.Channel.INPUTS or (hello.groups and not hello.cells):
        return "lic"
    return "lfp" if hello.cells else "lead-acid"


def _ask_wiring(talk: Dialogue, draft: Draft) -> None:
    print(
        "How are the contactors wired? See docs/hardware.md.\n"
        "  separate  The charger and the load each have a port and a contactor.\n"
        "  main      One port, as an inverter has, with one contactor on relay 1.\n"
        "  one-way   One port, with back-to-back switches."
    )
    default = "main" if "inverter.profile" in draft.entries else "separate"
    wiring = talk.choice("Wiring", ["separate", "main", "one-way"], default)
    draft.set("relays.wiring", wiring, ASSUMED * talk.takes_defaults)
