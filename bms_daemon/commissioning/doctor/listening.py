"""With the daemon stopped, reads the boards as it would, and gives them no command."""

import contextlib
import select
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict

from bms_daemon.bank.switchboard import Switchboard
from bms_daemon.common.parts import build
from bms_daemon.config.strings import StringSpec
from bms_daemon.link.port import Port
from bms_daemon.messages import Sample
from bms_daemon.outputs.document import Document
from bms_daemon.outputs.trail import Trail
from bms_daemon.protection.plausibility import Screen
from bms_daemon.protection.rules import RULES
from bms_daemon.settings.faults import Levels

POLL_S, PROMPT_S = 0.1, 1.0


def listen(specs: Sequence[StringSpec], watch_s: float) -> Document:
    """In the form of a running daemon's inspection. An InputError if a port cannot be opened."""
    switchboard, trail = Switchboard([spec.boards for spec in specs], specs), Trail()
    ports = [Port(path, switchboard.baud(n)) for n, path in enumerate(switchboard.paths)]
    screens = [build(Screen, spec) for spec in specs]
    faults: dict[int, dict[str, str]] = {}
    with contextlib.ExitStack() as stack:
        for index, port in enumerate(ports):
            stack.enter_context(contextlib.closing(port)).open()
            switchboard.connected(index)
        started_s = now_s = time.monotonic()
        heard_s = [now_s] * len(ports)
        patience_s = max(watch_s, *(spec.board.timeout_s for spec in specs))
        while now_s - started_s < (watch_s if len(faults) == len(specs) else patience_s):
            switchboard.tick(now_s)
            for index, port in enumerate(ports):
                if now_s - heard_s[index] > PROMPT_S:
                    heard_s[index] = now_s
                    switchboard.prompt(index)
                if output := switchboard.take_output(index):
                    port.set_baud(switchboard.baud(index))
                    port.write(output)
            open_ports = {port.descriptor: n for n, port in enumerate(ports) if port.descriptor}
            wait_s = min(max(switchboard.wake_s - now_s, 0.001), POLL_S)
            ready, now_s = select.select(open_ports, [], [], wait_s)[0], time.monotonic()
            for index in map(open_ports.__getitem__, ready):
                for string, sample in switchboard.feed(index, ports[index].take(), now_s)[1]:
                    heard_s[index] = now_s
                    trail.add(string, sample)
                    faults[string] = dict(_faults(screens[string], specs[string], sample))
    strings = [
        {"faults": [{"name": n, "level": "tripped", "cause": c} for n, c in own.items()]}
        for own in (faults.get(string, {}) for string in range(len(specs)))
    ]
    warnings = [text for _, text in switchboard.warnings]
    warnings += filter(None, [meter.warning(now_s) for meter in switchboard.meters])
    status = {"strings": strings, "warnings": warnings}
    return {"status": status, "link": asdict(switchboard.counters), **trail.document()}


def _faults(screen: Screen, spec: StringSpec, sample: Sample) -> Iterator[tuple[str, str]]:
    """Those that would trip if this sample lasted."""
    readings, findings = screen.apply(sample, spec.board.period_s)
    yield from ((name, finding.text) for name, finding in findings.items())
    for name, levels in spec.faults:
        if isinstance(levels, Levels) and (measure := RULES[name].measure) and measure.field:
            value, trip = getattr(readings, measure.field), levels.levels[1]
            if value < trip if measure.below else value > trip:
                cell = f"the {measure.culprit} cell " * bool(measure.culprit)
                yield name, cell + measure.text.format(value)
