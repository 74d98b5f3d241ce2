import pytest

from firmware.sim.build import INSTALL_HINT, missing_tools
from tests.firmware.host_core import HostCore, compile_core
from tests.support.processes import need


@pytest.fixture(scope="session")
def simulator():
    if missing := missing_tools():
        pytest.skip(f"needs {', '.join(missing)}: {INSTALL_HINT}")


@pytest.fixture(scope="session")
def sanitized_core(tmp_path_factory):
    need("gcc")
    flags = "-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
    # With the fixed layout, AddressSanitizer starts even where the kernel randomises widely.
    return compile_core(tmp_path_factory.mktemp("core"), *flags, "-no-pie")


@pytest.fixture
def core(sanitized_core, monkeypatch):
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0")  # there is no heap
    with HostCore(sanitized_core) as running:
        yield running
