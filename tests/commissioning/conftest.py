import pytest
import structlog
from serial.tools import list_ports

from bms_daemon.commissioning import adapters
from bms_daemon.commissioning.doctor import bundle, computer, connections


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch):
    """An empty computer. `machine(name, text)` gives it a file, or a command's output."""
    root, outputs = tmp_path / "root", {}
    monkeypatch.setattr(adapters, "ROOT", root)
    monkeypatch.setattr(
        adapters, "STABLE", (root / "dev/serial/by-id", root / "dev/serial/by-path")
    )
    monkeypatch.setattr(list_ports, "comports", list)
    for module in (bundle, computer, connections):
        monkeypatch.setattr(module, "output_of", lambda program, *_: outputs.get(program, ""))

    def give(name, text=None, link_to=None):
        if "/" not in name:
            return outputs.update({name: text})
        (path := root / name).parent.mkdir(parents=True, exist_ok=True)
        path.symlink_to(link_to) if link_to else path.write_text(text)
        return path

    yield give
    structlog.reset_defaults()  # a command sets the log up for its whole process
