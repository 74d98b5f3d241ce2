"""bmsd doctor."""

import os
import textwrap
import time
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bms_daemon.cli.options import ConfigFile, SocketPath, finite
from bms_daemon.commissioning.doctor.findings import Finding, Verdict, problem
from bms_daemon.errors import InputError
from bms_daemon.service.client import NotRunningError, ask

if TYPE_CHECKING:
    from bms_daemon.config.schema import Config

WIDTH, MARGIN = 100, 19
SETTLING_S = 2.0


def doctor(
    config_file: ConfigFile,
    watch: Annotated[
        float | None,
        typer.Option(
            min=0, max=600, callback=finite, metavar="S", help="Watch the readings for this long."
        ),
    ] = None,
    bundle: Annotated[
        Path | None,
        typer.Option(metavar="JSON", help="Also write a support bundle, with no secret in it."),
    ] = None,
    socket: SocketPath = None,
) -> None:
    """Check an installation, running or stopped. It exits 1 if anything is wrong."""
    from bms_daemon.commissioning.doctor.bundle import bundle as bundled
    from bms_daemon.commissioning.doctor.computer import is_installed
    from bms_daemon.commissioning.doctor.examination import Examination
    from bms_daemon.config.load import load_config
    from bms_daemon.service.log import logging_to

    if bundle and (bundle.exists() or not bundle.parent.is_dir()):
        raise InputError(f"{bundle} exists, or its folder does not; give another --bundle")
    config, seen = None, None
    subject, remedy = "config", "Correct the file, or write one with `bmsd setup`."
    try:
        config = load_config(config_file)
        subject, remedy = "daemon", "Check again with sudo. If that fails too, restart the daemon."
        daemon = _inspection(config_file, config, socket, watch)
    except InputError as error:
        findings = _shown([problem(subject, str(error), remedy)])
    else:
        examination = Examination(config_file, config, daemon, 8.0 if watch is None else watch)
        # The findings say it better than the drivers' log.
        with Path(os.devnull).open("w") as nowhere, logging_to(nowhere, "error"):
            findings, seen = _shown(examination), examination.seen
    count = sum(finding.verdict is Verdict.PROBLEM for finding in findings)
    print(f"\n{count} problem{'s' * (count > 1)} found." if count else "\nNo problem found.")
    if bundle:
        try:
            text = bundled(config, findings, seen, is_installed(config_file))
            bundle.write_text(text, encoding="utf-8")
        except OSError as error:
            raise InputError(f"cannot write {bundle}: {error.strerror}") from error
        print(f"Wrote {bundle}. It holds no password, user name or broker's address.")
    raise typer.Exit(1 if count else 0)


def _inspection(
    file: Path, config: "Config", socket: Path | None, watch_s: float | None
) -> dict[str, Any] | None:
    """From the daemon that runs this file or has its ports. None if there is no such daemon."""
    path = socket or (Path(config.service.socket) if config.service.socket else None)
    try:
        found = ask("inspect", path)
    except NotRunningError:
        return None
    theirs = found["settings"]["board"]["port"]
    ports = {Path(port).resolve() for port in ([theirs] if isinstance(theirs, str) else theirs)}
    if found["file"] != str(file.resolve()) and ports.isdisjoint(
        Path(port).resolve() for port in config.board.ports
    ):
        return None
    # One that has only just started has had no time to miss its board or its inverter.
    patience_s = max(config.board.timeout_s, config.inverter.heartbeat_s if config.inverter else 0)
    wait_s = min(patience_s, 60) + SETTLING_S - found["watched_s"] if watch_s is None else watch_s
    if wait_s <= 0:
        return found
    print(f"Watching for {wait_s:.0f} s.", flush=True)
    time.sleep(wait_s)
    return ask("inspect", path)


def _shown(findings: Iterable[Finding]) -> list[Finding]:
    """Each is printed as soon as it is known."""
    shown = []
    for finding in findings:
        shown.append(finding)
        verdict = finding.verdict.upper() if finding.verdict is Verdict.PROBLEM else finding.verdict
        head = f"{verdict:<9}{finding.subject}"
        for text in [
            *finding.text.split("\n"),
            *[f"Remedy: {finding.remedy}"] * bool(finding.remedy),
        ]:
            for line in textwrap.wrap(
                text, WIDTH - MARGIN, break_long_words=False, break_on_hyphens=False
            ):
                print(f"{head:<{MARGIN}}{line}", flush=True)
                head = ""
    return shown
