"""What users give as files. Each is read or refused with an InputError, and nothing else."""

import gzip
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bms_daemon.bank.switchboard import Switchboard
from bms_daemon.cells.cell_file import cell_file_text
from bms_daemon.cells.chemistry import CHEMISTRIES
from bms_daemon.cells.expression import Formula
from bms_daemon.cells.files import load_cell
from bms_daemon.cells.presets import preset
from bms_daemon.common.tables import keys_of, lookup, merged, parse_settings, read_toml
from bms_daemon.common.textfile import toml_lines
from bms_daemon.config import Config, load_config, make_config
from bms_daemon.config.describe import describe
from bms_daemon.config.profiles import profile_path
from bms_daemon.config.strings import strings_of
from bms_daemon.emulator import Emulator, load_scenario
from bms_daemon.offline.calendar_fit import read_series
from bms_daemon.offline.forecast import read_history
from bms_daemon.offline.logs import LogOptions, read_log
from bms_daemon.offline.relaxation_fit import read_rests
from bms_daemon.offline.spectra import read_spectra
from bms_daemon.settings.ageing import load_storage_law

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("BMSD_DATA", ROOT.parent / "shared" / "data"))
CONFIG_KEYS = keys_of(Config)
_PACK = load_config(profile_path("lfp"), {"pack": {"cells": 4}})
_SCRATCH = os.memfd_create("input")


def _file(data: bytes) -> Path:
    path = Path(f"/proc/self/fd/{_SCRATCH}")
    path.write_bytes(data)
    return path


def _head(path: Path, lines: int) -> bytes:
    data = path.read_bytes()
    data = gzip.decompress(data) if path.suffix == ".gz" else data
    return b"".join(data.splitlines(keepends=True)[:lines])


def _from_header(path: Path, header: bytes) -> bytes:
    """A few rows, without the long preambles that would slow every run."""
    lines = _head(path, 500).splitlines(keepends=True)
    first = max((n for n, line in enumerate(lines) if re.search(header, line)), default=0)
    return b"".join(lines[first : first + 5])


def check_tables(data: bytes) -> None:
    """The first byte picks the reader: L for a log, and C, R or H for ageing tables."""
    path = _file(data[1:])
    match data[:1]:
        case b"C":
            read_series(path)
        case b"R":
            read_rests(path, 120, 1560)
        case b"H":
            read_history(path)
        case _:
            times_s = [row.sample.time_s for row in read_log(path, LogOptions())]
            assert times_s == sorted(times_s) and all(map(math.isfinite, times_s))


def tables_seeds() -> Iterator[bytes]:
    for path in sorted((DATA / "exports" / "logs").iterdir()):
        yield b"L" + _from_header(path, rb"(?i)time.*(volt|ecell|amps)|amps")
    plain = "time_s;current_a;cell1_v;cell2_v;temperature_c;soc_ref\ns;mA;mV;mV;C;\n0;1,5;3;3;;1\n"
    yield from (b"L" + plain.encode(encoding) for encoding in ("utf-8", "utf-16"))
    for name in ("made_home_assistant.csv", "made_victron_vrm.csv", "neware_three_level.csv"):
        yield b"L" + _head(DATA / "exports" / "more" / name, 8)
    yield b"Ldate,time,amps,volts,mode\n25/10/26,2:59 AM,1,3,C\n25/10/26,2:00 AM,1,3,D\n"
    yield b"Ltest time,i,u,timestamp\n0d 00:00:5,1 A,3,2026-01-10T18:00:00+01:00\n"
    yield b"L" + gzip.compress(plain.encode())
    yield from (lead + _head(DATA / "ageing" / "calendar_lfp.csv", 8) for lead in (b"C", b"H"))
    yield b"R" + _head(DATA / "ageing" / "relaxation_nca.csv.gz", 5)


def check_spectra(data: bytes) -> None:
    for spectrum in read_spectra(_file(data)):
        assert np.isfinite(spectrum.points).all()


def spectra_seeds() -> Iterator[bytes]:
    for path in sorted((DATA / "exports" / "spectra").iterdir()):
        yield _from_header(path, rb"(?i)freq.*z.*z")
    yield _head(DATA / "impedance" / "lead_acid_agm.csv", 6)
    yield _head(DATA / "exports" / "more" / "digatron_eis.csv", 4)
    yield b"f (kHz);|Z| (mOhm);phase (rad);soc %\n1;20,5;-0,1;50\n2;19;0,1;50\n"


def check_bpx(data: bytes) -> None:
    """A whole file if it starts with a brace, and otherwise a formula."""
    if data[:1] == b"{":
        cell = load_cell(_file(data))
        assert np.isfinite([*cell.charge_ocv_v, cell.capacity_ah]).all()
    else:
        assert Formula(data.decode(errors="replace"))(np.linspace(0, 1, 3)).shape == (3,)


def bpx_seeds() -> Iterator[bytes]:
    for path in sorted((DATA / "cells").glob("*.json")):
        yield re.sub(rb"\s+", b" ", path.read_bytes())
        yield from re.findall(rb'"([^"]*\* ?x[^"]*)"', path.read_bytes())


def check_toml(data: bytes) -> None:
    """The first byte picks: S a scenario, C a cell, A an ageing law, and any other a config.

    What is accepted must also run. In a config, each NUL starts a `--set` option.
    """
    match data[:1]:
        case b"S":
            _run(_PACK, Emulator(_PACK, load_scenario(_file(data[1:]), _PACK)))
        case b"C":
            load_cell(_file(data[1:]))
        case b"A":
            load_storage_law(_file(data[1:]))
        case _:
            text, *options = data[1:].split(b"\0")
            settings = parse_settings([option.decode(errors="replace") for option in options])
            table = merged(read_toml(_file(text)), settings)
            if not isinstance(lookup(table, "pack.cell"), str):  # it could name any file
                config = make_config(table)
                list(describe(config))
                _run(config, Emulator(config))


def _run(config: Config, emulator: Emulator) -> None:
    specs = strings_of(config)
    host = Switchboard([spec.boards for spec in specs], specs)
    for turn in range(3):
        for port, sent in enumerate(emulator.advance_all()):
            host.feed(port, emulator.receive(host.take_output(port), port) + sent.data, turn)


def toml_seeds() -> Iterator[bytes]:
    for path in sorted((ROOT / "config").glob("*.toml")):
        yield b"P" + re.sub(rb" *#.*", b"", path.read_bytes())
    for text in re.findall(r"```toml\n(.*?)```", (ROOT / "docs/emulator.md").read_text(), re.S):
        yield b"S" + re.sub(r"at_s = .*", "at_s = 1", text).encode()
    yield b"C" + cell_file_text(preset("lfp"), []).encode()
    yield (
        b"A"
        + "\n".join(["[ageing.storage]", *toml_lines(CHEMISTRIES["lfp"].storage or {})]).encode()
    )
