"""`bmsd ports`, on links as udev makes them."""

from types import SimpleNamespace

import pytest
from serial.tools import list_ports

from bms_daemon.cli.ports import listing

UNO = "usb-Arduino__www.arduino.cc__0043_7543931383335-if00", 0x2341, "7543931383335"


@pytest.fixture
def offered(tmp_path, monkeypatch):
    """Plugs in each (by-id name, vendor, serial number), and gives the names that are offered."""

    def plug(*adapters):
        folders, found = (tmp_path / "by-id", tmp_path / "by-path"), []
        for number, (name, vid, serial_number) in enumerate(adapters):
            (device := tmp_path / f"ttyUSB{number}").touch()
            for folder, link in zip(folders, (name, f"socket-{number}"), strict=True):
                folder.mkdir(exist_ok=True)
                (folder / link).unlink(missing_ok=True)  # the last to come takes a shared name
                (folder / link).symlink_to(device)
            usb = {"vid": vid, "pid": 1, "serial_number": serial_number}
            found.append(SimpleNamespace(device=str(device), description="n/a", **usb))
        monkeypatch.setattr(list_ports, "comports", lambda: found)
        lines = listing(folders).splitlines()
        return [line.split('"')[1].removeprefix(f"{tmp_path}/") for line in lines if '"' in line]

    return plug


def test_an_adapter_with_a_serial_number_is_offered_by_it(offered):
    other = "usb-Arduino__www.arduino.cc__0043_85-if00", 0x2341, "85"
    assert offered(UNO, other) == [f"by-id/{UNO[0]}", f"by-id/{other[0]}"]


def test_a_name_that_two_adapters_share_is_not_offered(offered):
    clone = "usb-FTDI_FT232R_USB_UART_A50285BI-if00-port0", 0x0403, "A50285BI"
    assert offered(clone, UNO, clone) == ["by-path/socket-0", f"by-id/{UNO[0]}", "by-path/socket-2"]


@pytest.mark.parametrize(
    "adapter",
    [
        ("usb-1a86_USB_Serial-if00-port0", 0x1A86, None),
        ("usb-Acme_Bridge-if00", 0x1234, None),
        ("usb-Silicon_Labs_CP2102_USB_to_UART_Bridge_Controller_0001-if00-port0", 0x10C4, "0001"),
    ],
)
def test_nor_is_one_that_the_next_adapter_of_its_kind_would_take(offered, adapter):
    assert offered(adapter) == ["by-path/socket-0"]
