"""Several BMSs on one line, at the wire's speed, with no pack behind them."""

from collections import defaultdict
from dataclasses import replace
from functools import cache
from itertools import pairwise

import pytest

from bms_daemon.bank.switchboard import Switchboard
from bms_daemon.config.strings import strings_of
from bms_daemon.devices import DEVICES, jk_pb
from bms_daemon.devices.bms.dialect import BOTH
from bms_daemon.emulator.bus import Bus
from bms_daemon.emulator.scenario import Step
from bms_daemon.emulator.speakers import SPEAKERS, State
from bms_daemon.messages import Command, Relay
from tests.support.other_boards import ADDRESSED, small

each_kind = pytest.mark.parametrize("kind", ADDRESSED)
FIRST = 2


@cache
def spec_of(kind):
    return strings_of(small(kind, {"switch_fets": DEVICES[kind].switches_fets}))[0].boards[0]


class Drop:
    """Its current is its address, so a sample shows whose it is."""

    def __init__(self, kind, address, quirks):
        self.speaker, self.conditions = SPEAKERS[kind](quirks, address), Step()
        readings = {"cells_mv": [3300] * 4, "pack_v": 13.2, "temperatures_c": [20] * 4}
        switches = {"fets": BOTH, "locked": Relay.NONE, "trips": set()}
        self.state = State(current_a=address, true_a=address, **readings, **switches)

    def let_go(self):
        pass

    def receive(self, data):
        reply = b""
        for request in [] if self.conditions.silent else self.speaker.scanner.feed(data):
            reply, locked = self.speaker.answer(request, self.state)
            if locked is not None:
                self.state.locked, self.state.fets = locked, BOTH & ~locked
        return reply


class Line:
    def __init__(self, kinds, period_s=2.0, quirks=()):
        specs = []
        for address, spec in enumerate(map(spec_of, kinds), start=FIRST):
            changes = {"address": address, "period_s": period_s, "timeout_s": 3 * period_s}
            specs.append([replace(spec, board=spec.board.model_copy(update=changes))])
        self.drops = [Drop(kind, n, quirks) for n, kind in enumerate(kinds, start=FIRST)]
        self.host, self.bus = Switchboard(specs), Bus(self.drops, echo=True, seed=1)
        self.now_s, self.requests = 0.0, []

    def run(self, duration_s):
        """The times of each pack's samples."""
        times_s, host, end_s = defaultdict(list), self.host, self.now_s + duration_s
        while self.now_s < end_s:
            self.now_s = max(self.now_s, host.wake_s)
            host.tick(self.now_s)
            if request := host.take_output(0):
                self.requests.append((self.now_s, request, host.baud(0)))
                heard = self.bus.receive(request)
                self.now_s += 0.02 + 10 * len(heard) / host.baud(0)
                for string, sample in host.feed(0, heard, self.now_s)[1]:
                    assert sample.current_a == FIRST + string
                    times_s[string].append(self.now_s)
        return times_s


def longest_gap_s(times_s):
    return max(after - before for before, after in pairwise(times_s))


@each_kind
def test_sixteen_packs_are_each_read_once_in_the_round_that_their_dialect_states(kind):
    device = DEVICES[kind]
    period_s = 16 * device.dialect.round_s(device.baud)
    line = Line([kind] * 16, period_s)
    line.run(3 * period_s)
    times_s = line.run(3.1 * period_s)
    assert len(times_s) == 16
    assert max(map(longest_gap_s, times_s.values())) <= 1.05 * period_s
    assert line.host.counters.lost_frames == line.host.counters.bad_frames == 0


@pytest.mark.parametrize("trouble", ["silent", "babbling", "late_replies"])
@each_kind
def test_a_troubled_pack_neither_stalls_the_others_nor_passes_for_one(kind, trouble):
    line = Line([kind] * 3)
    line.run(5)
    line.drops[1].conditions = Step(**{trouble: True})
    times_s = line.run(30)
    for string in (0, 2):
        assert len(times_s[string]) >= 10
        assert longest_gap_s(times_s[string]) < 4
    line.drops[1].conditions = Step()
    assert line.run(8)[1]


def test_makes_share_a_line_each_at_its_own_baud_rate():
    line = Line(ADDRESSED)
    assert [len(times_s) >= 4 for times_s in line.run(10).values()] == [True] * 4
    assert {baud for _, request, baud in line.requests if request[:3] == b"~25"} == {9600}
    assert {baud for _, request, baud in line.requests if request[:1] != b"~"} == {115_200}


def test_jk_pbs_get_their_pause_and_are_seldom_asked_for_settings():
    line = Line(["jk-pb"] * 3, period_s=0.5)
    line.run(20)
    assert min(after[0] - before[0] for before, after in pairwise(line.requests)) >= jk_pb.QUIET_S
    registers = [request[2:4].hex() for _, request, _ in line.requests]
    assert (set(registers), registers.count("161e")) == ({"1620", "161e"}, 3)


@pytest.mark.parametrize("kind", ["jk-pb", "pace"])
def test_a_write_goes_to_its_own_pack_ahead_of_the_round(kind):
    line = Line([kind] * 8, period_s=4.0)
    line.run(9)
    line.host.send(5, Command(relays=Relay.DISCHARGE))
    line.run(0.8)
    assert [drop.state.locked for drop in line.drops] == [Relay.CHARGE * (n == 5) for n in range(8)]


def test_a_pylontech_that_gives_only_its_values_is_read_all_the_same():
    line = Line(["pylontech"] * 2, quirks=["values_only"])
    line.run(12)
    assert [len(times_s) for times_s in line.run(20).values()] == pytest.approx([10, 10], abs=1)


def test_a_jk_pb_at_address_0_is_pointed_out():
    line, master = Line(["jk-pb"] * 2), Drop("jk-pb", 0, ())
    line.run(1)
    line.host.feed(0, master.receive(jk_pb.trigger(0, jk_pb.LIVE)), line.now_s)
    assert "address 0 is master" in line.host.warnings[0][1]
    line.run(65)
    assert line.host.warnings == []
