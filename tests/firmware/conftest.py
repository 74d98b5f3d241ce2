import os

import pytest

from firmware.sim.build import INSTALL_HINT, missing_tools
from tests.firmware.host_core import HostCore, compile_core
from tests.support.processes import need


@pytest.fixture(scope="session")
def simulator():
    if missing := missing_tools():
        pytest.skip(f"needs {', '.join(missing)}: {INSTALL_HINT}")


@pytest.fixture(scope="session")
def core_command(tmp_path_factory):
    """The core for this machine, under the sanitizers, unless `make h8-test` names another."""
    if command := os.environ.get("CORE_COMMAND"):
        return command.split()
    need("gcc")
    flags = "-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
    # With the fixed layout, AddressSanitizer starts even where the kernel randomises widely.
    return compile_core(tmp_path_factory.mktemp("core"), *flags, "-no-pie")


@pytest.fixture
def core(core_command, monkeypatch):
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0")  # there is no heap
    with HostCore(core_command) as running:
        yield running
