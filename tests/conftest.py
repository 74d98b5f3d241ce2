import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


def pytest_sessionstart(session):
    """Compiles once for all workers. On a cold cache, a daemon would begin without estimators."""
    if session.config.getoption("numprocesses", None):
        from bms_daemon.pack import Pack
        from tests.support.loop import profile

        for name in ("lfp", "nmc", "lnmo", "lead-acid", "lic"):
            Pack(profile(name))
        Pack(profile(soc={"method": "bands"}, impedance={"enabled": True}))


@pytest.fixture(scope="session")
def data():
    """The folder of measured data."""
    folder = Path(os.environ.get("BMSD_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no measured data in {folder}: set BMSD_DATA (see docs/development.md)")
    return folder


@pytest.fixture(autouse=True)
def own_socket(monkeypatch, tmp_path_factory):
    """No test may reach a daemon that it did not start, nor that daemon's files."""
    for name in ("STATE_DIRECTORY", "NOTIFY_SOCKET"):
        monkeypatch.delenv(name, raising=False)
    path = tmp_path_factory.getbasetemp() / "control.sock"
    monkeypatch.setenv("BMSD_SOCKET", str(path))
    return path


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _no_skips_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _no_skips_in_ci((yield))


def _no_skips_in_ci(report):
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"CI allows no skipped test: {report.longrepr}"
    return report
