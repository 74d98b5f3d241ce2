"""What builds up over months, and what a slip in the config does."""

import signal
from pathlib import Path

from tests.field.rig import Rig
from tests.support.processes import bmsd, wait_for

FROST = "[faults.charge_undertemperature]\n"
SLIPS = {
    "trip_temp_c = 5": "trip_temp_c: unknown key; did you mean",
    "trip_c = 5\ntrip_c = 0": "`trip_c = 0`: this is set twice",
    "trip_c =": "`trip_c =`: the value is missing",
    "trip_c = 5,0": "`trip_c = 5,0`: write a decimal point",
    "trip_c = 8\nrelease_c = 5": "trip_c (8) must be below",
}


def test_no_slip_in_a_frost_limit_lets_a_cold_pack_charge(tmp_path):
    rig = Rig(tmp_path, more=FROST + "trip_c = 5", ambient_c=3.0, charger_a=10.0)
    meant = rig.path.read_text()
    with rig.plugged(), rig.daemon() as daemon:
        daemon.wait_for("trip", name="charge_undertemperature")
        for count, (slip, message) in enumerate(SLIPS.items(), start=1):
            rig.path.write_text(meant.replace("trip_c = 5", slip))
            assert message in bmsd("run", "--config", rig.path, status=2).stderr
            daemon.process.send_signal(signal.SIGHUP)
            refusals = daemon.wait_for("reload refused; the old config stays", count)
            assert message in refusals[-1]["cause"]
        assert rig.plant.charge_as <= 0
        rig.path.write_text(meant.replace("trip_c = 5", "trip_c = 0\nwarn_c = 1\nrelease_c = 1"))
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: rig.plant.current_a > 0)


def test_reconnects_and_reloads_leave_no_thread_or_descriptor_behind(tmp_path):
    rig = Rig(tmp_path, more="[history]\nbatch_s = 100")
    text = rig.path.read_text()
    with rig.daemon() as daemon:
        process = Path(f"/proc/{daemon.process.pid}")

        def held():
            return sum(len(list((process / kind).iterdir())) for kind in ("task", "fd"))

        daemon.wait_for("ready")
        counts = []
        for lap in range(1, 9):  # the log lets ten of each line through
            with rig.plugged():
                daemon.wait_for("board identified", lap)
                rig.path.write_text(text.replace("batch_s = 100", f"batch_s = {lap}"))
                daemon.process.send_signal(signal.SIGHUP)
                daemon.wait_for("reloaded", lap)
                counts.append(held())
        wait_for(lambda: held() <= max(counts[:3]), f"no more than at first: {counts}")
