"""All checks of one installation, in the order in which one trouble hides the next."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from bms_daemon.commissioning import adapters
from bms_daemon.commissioning.doctor import computer, connections, readings, remedies
from bms_daemon.commissioning.doctor.current import obedience_findings
from bms_daemon.commissioning.doctor.findings import Finding, Verdict, note, ok, problem
from bms_daemon.commissioning.doctor.listening import listen
from bms_daemon.commissioning.setup.draft import ASSUMED
from bms_daemon.common.tables import MAX_FILE_BYTES, leaves
from bms_daemon.common.textfile import read_text
from bms_daemon.config.describe import unguarded
from bms_daemon.config.schema import Config
from bms_daemon.config.strings import strings_of
from bms_daemon.errors import InputError
from bms_daemon.outputs.document import Document
from bms_daemon.outputs.extras import missing_extras
from bms_daemon.outputs.trail import Point


class Examination:
    def __init__(self, file: Path, config: Config, daemon: Document | None, watch_s: float) -> None:
        """`daemon` is the inspection of the one that runs this config, if one does."""
        self._file, self._config, self._daemon, self._watch_s = file, config, daemon, watch_s
        self._installed = computer.is_installed(file)
        self.seen = daemon
        """What the boards have said, to the daemon or to us."""

    def __iter__(self) -> Iterator[Finding]:
        yield from self._of_config()
        yield from self._of_boards()
        yield from self._of_switches()
        yield from self._of_connections()
        directory = self._config.service.directory
        if self._daemon:
            directory = self._daemon["state_dir"] and Path(self._daemon["state_dir"])
        elif self._installed:
            directory = directory or adapters.ROOT / computer.STATE
        yield from computer.disk_findings(directory, not (self._daemon or self._installed))
        yield from computer.clock_findings(self._file, directory)

    def _of_config(self) -> Iterator[Finding]:
        config = self._config
        yield ok("config", f"{self._file} is valid, for {config.describe()}")
        text = read_text(self._file, MAX_FILE_BYTES)
        if assumed := re.findall(rf"^([\w.]+) *=.*# {ASSUMED}", text, re.MULTILINE):
            remedy = f"Check each, and then take the word {ASSUMED} out of its comment."
            yield note("config", f"setup assumed {', '.join(dict.fromkeys(assumed))}", remedy)
        for missing in missing_extras(config):
            yield problem("config", *missing.split("; ", 1))
        if config.board.lockstep:
            yield note(
                "config", "board.lockstep is for the emulator", "Remove it for a real board."
            )
        if not self._daemon:
            yield note("daemon", "it is stopped", "Check again when it runs, for its own faults.")
        elif changed := _differences(self._daemon["settings"], config):
            text = f"it runs with other settings than the file's: {', '.join(changed[:5])}"
            yield problem("daemon", text, "Reload it, or restart it for a change of wiring.")
        else:
            yield ok("daemon", "it runs with this config")

    def _of_boards(self) -> Iterator[Finding]:
        config, specs = self._config, strings_of(self._config)
        ports = [*config.board.ports, *(shunt.port for shunt in config.shunts)]
        is_open = bool(self._daemon and self._daemon["trails"])
        found = [f for p in ports for f in computer.port_findings(p, self._installed, is_open)]
        yield from found
        if self.seen is None:
            if _any_problem(found):  # talking to a login prompt would only type into it
                return
            try:
                self.seen = listen(specs, self._watch_s)
            except InputError as error:
                remedy = "Stop the program that has it; `sudo fuser -v PORT` names it."
                yield problem("port", str(error), remedy)
                return
        status = self.seen["status"] or {"strings": [], "warnings": []}
        statuses = dict(enumerate(status["strings"]))
        for index, spec in enumerate(specs):
            trail = self.seen["trails"].get(str(index))
            yield from self._named(
                index, readings.string_findings(spec, trail, statuses.get(index))
            )
        yield from readings.link_findings(self.seen["link"])
        for text in status["warnings"]:
            subject, remedy = remedies.for_warning(text)
            if "still compiling" in text:
                yield note(subject, text, "Wait some minutes. The pack is protected meanwhile.")
            else:
                yield problem(subject, text, remedy)

    def _of_switches(self) -> Iterator[Finding]:
        found: list[Finding] = []
        for own in self._config.each:
            device, gaps = own.device, list(unguarded(own))
            if device.drives_relays:
                for gap in gaps:
                    text, _, remedy = gap.partition(". ")
                    found.append(problem("trips", text, remedy or "Fit one, and set [relays]."))
            elif gaps and device.has_fets:
                text = "a trip has nothing to open, so the BMS's own protection must back it up"
                remedy = "Set the BMS's limits a little beyond the trips that `bmsd check` prints."
                found.append(note("trips", text, remedy))
            elif gaps:
                text = f"a trip has nothing to open, since {device.title} is only read"
                found.append(note("trips", text, "Protect the battery with a BMS of its own."))
            if not (device.drives_relays or own.inverter):
                text = "with no [inverter], nothing tells the charger or the load their limits"
                found.append(note("limits", text, "Set their own limits, or connect them on CAN."))
        yield from dict.fromkeys(found or [ok("trips", "each trip has a switch to open")])

    def _of_connections(self) -> Iterator[Finding]:
        config, daemon = self._config, self._daemon
        warnings = daemon["status"]["warnings"] if daemon and daemon["status"] else []
        troubled = {remedies.for_warning(text)[0] for text in warnings}
        can_try = not (daemon or missing_extras(config))
        if inverter := config.inverter:
            if inverter.interface == "socketcan":
                found = list(connections.can_findings(inverter.port, self._installed))
            else:
                is_open = bool(daemon) and "inverter" not in troubled
                found = list(computer.port_findings(inverter.port, self._installed, is_open))
            yield from found
            if can_try and not _any_problem(found):
                yield from connections.inverter_findings(inverter)
            elif (
                daemon and daemon["trails"] and inverter.heartbeat_s and "inverter" not in troubled
            ):
                yield ok("inverter", "the inverter answers")
        if daemon and daemon["trails"] and (inverter or config.device.drives_relays):
            points = [Point(*point) for point in next(iter(daemon["trails"].values()))["points"]]
            noise_a = sum(own.pack.leak_a for own in config.each)
            who = "the inverter" if inverter else "the equipment"
            yield from obedience_findings(points, noise_a, who)
        if config.mqtt.host and can_try:
            yield connections.broker_finding(config.mqtt)
        elif config.mqtt.host and daemon and "broker" not in troubled:
            yield ok("broker", "the daemon is connected to the broker")
        if config.web.enabled:
            is_served = daemon["has_dashboard"] if daemon else None
            yield connections.dashboard_finding(config.web, is_served)

    def _named(self, index: int, findings: Iterable[Finding]) -> Iterator[Finding]:
        names, several = self._config.names, len(self._config.each) > 1
        where = f"{names[index] if names else f'string {index + 1}'}: " * several
        return (finding._replace(text=where + finding.text) for finding in findings)


def _any_problem(findings: Iterable[Finding]) -> bool:
    return any(finding.verdict is Verdict.PROBLEM for finding in findings)


def _differences(running: Document, config: Config) -> list[str]:
    """But for the names of files, which depend on the folder that each was started in."""
    before, after = dict(leaves(running)), dict(leaves(config.model_dump(mode="json")))
    return [
        key
        for key in before | after
        if before.get(key) != after.get(key)
        and not key.endswith(("pack.cell", "service.state_dir", "service.socket"))
    ]
