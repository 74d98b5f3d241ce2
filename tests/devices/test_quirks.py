"""What real JBD, Daly and JK boards send beside their documents, played from scenarios."""

import json
import math

import pytest

from bms_daemon.devices import daly, driver_for, jbd, jk
from bms_daemon.devices.bms.dialect import BadReplyError
from bms_daemon.emulator import make_scenario
from bms_daemon.emulator.speakers import SPEAKERS
from bms_daemon.errors import InputError
from bms_daemon.link.counters import LinkCounters
from tests.support.other_boards import ADDRESSED, BMSS, TimedLoop, small

QUIRKS = [(kind, quirk) for kind, speaker in SPEAKERS.items() for quirk in speaker.known_quirks]


def test_every_frame_that_was_once_misread_decodes(data):
    entries = json.loads((data / "boards/frames-misread.json").read_text())
    assert len(entries) == 5
    for entry in entries:
        request, reply = (bytes.fromhex(entry[key]) for key in ("request_hex", "response_hex"))
        report = {"jk": jk, "jbd": jbd}[entry["protocol"]].decode(request, [reply], {})
        values = report["notes"] | report
        values["temperatures_c"] = [None if math.isnan(c) else c for c in values["temperatures_c"]]
        expected = entry["expected"] if isinstance(entry["expected"], dict) else {"current_a": 100}
        assert {key: values[key] for key in expected} == expected


@pytest.mark.parametrize(("kind", "quirk"), QUIRKS)
def test_a_quirk_changes_the_bytes_and_not_the_readings(kind, quirk):
    heard = []
    for quirks in ([], [quirk]):
        loop, replies = TimedLoop(small(kind), {"quirks": quirks, "probes": 4}, load_a=20.0), []
        loop.tamper = lambda request, reply, replies=replies: replies.append(reply) or reply
        loop.run(6)
        assert loop.status.current_a == pytest.approx(-20, abs=0.3)
        assert loop.status.cells_v == pytest.approx(loop.plant.battery.cells_v, abs=0.004)
        assert loop.status.faults == ()
        heard.append(replies)
    assert heard[0] != heard[1]


def test_a_quirk_of_another_maker_is_refused():
    with pytest.raises(InputError, match=r"'no_version' is not one of this board's \(coarse_"):
        make_scenario({"start": {"quirks": ["no_version"]}}, small("jbd"))


@pytest.mark.parametrize("kind", [*BMSS, *ADDRESSED])
def test_an_absent_sensor_has_no_reading_and_leaves_the_load_on(kind):
    loop = TimedLoop(small(kind), load_a=20.0, probe_faults={"2": "open"})
    loop.run(12)
    assert math.isnan(loop.overview.sample.temperatures_c[1])
    assert set(loop.tripped) - {"board_charge_limit"} == {"thermistor"}  # it may take it for frost
    assert loop.status.discharge_limit_a.value == 100


@pytest.mark.parametrize("kind", BMSS)
def test_cells_that_cannot_be_read_have_no_reading(kind):
    loop = TimedLoop(small(kind), unreadable=["cells"])
    loop.run(3)
    assert all(map(math.isnan, loop.overview.sample.cells_v))


def test_a_jk_cools_through_zero_with_the_load_on():
    loop = TimedLoop(small("jk"), load_a=5.0, ambient_c=1.0)
    for tenths in range(10, -20, -2):
        loop.set(battery_c=tenths / 10, ambient_c=tenths / 10).run(2)
        assert loop.status.temperatures_c == pytest.approx([tenths / 10] * 2, abs=1.2)
    assert "discharge_overtemperature" not in [event.name for event in loop.events("warning")]
    assert loop.status.discharge_limit_a.value > 5


def jk_reply(raw, alarms=0, tail="c001"):
    tags = f"7903010ce4 81{raw:04x} 820014 83014a 840000 8b{alarms:04x} 8c0003 ab01 ac01 {tail}"
    return jk.frame(jk.READ_ALL, jk.FROM_BMS, bytes.fromhex(tags))


@pytest.mark.parametrize(
    ("raws", "alarms", "expected_c"),
    [([100], 0, 0), ([1, 100, 100], 0, 0), ([97, 100, 100], 0, 100), ([100], 1 << 4, 100)],
)
def test_a_jks_100_is_heat_only_where_it_was_hot_or_says_so(raws, alarms, expected_c):
    driver = driver_for(small("jk"), LinkCounters())
    for now_s, raw in enumerate(raws):
        driver.tick(now_s)
        (sample,) = driver.feed(jk_reply(raw, alarms), now_s)
    assert sample.temperatures_c == (expected_c, 20)


def test_a_jks_version_is_not_guessed_where_it_may_have_been_missed():
    with pytest.raises(BadReplyError, match="lacks tag 0xc0"):
        jk.decode(jk.READS[0], [jk_reply(20, tail="c5000000 c001 c600")], {})


@pytest.mark.parametrize("kind", ["daly", "jk-pb", "seplos"])
def test_a_failed_current_sensor_is_not_0_a(kind):
    loop = TimedLoop(small(kind), load_a=20.0, unreadable=["current"])
    loop.run(6)
    assert loop.overview.sample.current_a is None
    assert "current_sensor" in loop.tripped


def test_a_dalys_blank_replies_are_no_readings():
    def blank(command):
        return daly.decode(daly.frame(daly.HOST, command), [daly.frame(daly.BMS, command)], {})

    assert math.isnan(blank(daly.TOTALS)["current_a"])
    with pytest.raises(BadReplyError, match="no cells"):
        blank(daly.COUNTS)


def test_a_daly_with_no_sensor_is_not_asked_for_temperatures():
    loop = TimedLoop(small("daly", sensors={"temperature": {"kind": "none"}}), {"probes": 0})
    assert len(loop.run(5)) >= 4
    assert loop.status.faults == ()
