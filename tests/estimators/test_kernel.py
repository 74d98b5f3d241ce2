"""The cache of compiled kernels."""

import importlib.util
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.extending import is_jitted

import bms_daemon
from bms_daemon.config.load import one_cell_config
from bms_daemon.estimators import kernel as kernels
from bms_daemon.pack import Pack


def double(x):
    return 2 * x


@pytest.fixture
def start(tmp_path, monkeypatch):
    """As a new process would: says whether the kernel came from the cache."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def cached():
        compiled = kernels.kernel(double)
        assert compiled(2.5) == 5
        return bool(compiled.stats.cache_hits)

    assert not cached() and cached()
    return cached


def flip(data):
    place = data.find(b"ELF") + 200
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("spoil", [lambda d: b"", lambda d: d[:40], lambda d: bytes(len(d))])
def test_a_damaged_cache_is_rebuilt(start, tmp_path, suffix, spoil):
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(spoil(path.read_bytes()))
    assert not start() and start()


def test_machine_code_with_one_wrong_bit_is_never_run(start, tmp_path):
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(flip(path.read_bytes()))
    assert not start() and start()


def test_a_change_to_any_estimator_outdates_the_cache(start, monkeypatch):
    monkeypatch.setattr(kernels, "_SOURCES", kernels._SOURCES + 1)
    assert not start() and start()


def test_old_code_under_a_new_index_is_never_run(start, tmp_path, monkeypatch):
    """As when an upgrade's first start is cut short between the two files."""
    (path,) = tmp_path.rglob("*.nbc")
    old = path.read_bytes()
    monkeypatch.setattr(kernels, "_SOURCES", kernels._SOURCES + 1)
    assert not start()
    path.write_bytes(old)
    assert not start() and start()


def test_a_kernel_that_is_handed_a_new_array_counts_its_references():
    """Without the count, nothing would ever free it."""
    handed = []
    for found in pkgutil.walk_packages(bms_daemon.__path__, "bms_daemon."):
        if "@kernel" not in Path(importlib.util.find_spec(found.name).origin).read_text():
            continue
        names = vars(importlib.import_module(found.name))
        own = {name: each for name, each in names.items() if is_jitted(each)}
        givers = {name for name, each in own.items() if "array" in _returned(each)}
        handed += [each for each in own.values() if givers & {*each.py_func.__code__.co_names}]
    assert handed
    assert [each for each in handed if not each.targetoptions["_nrt"]] == []


def _returned(compiled):
    return str(compiled.py_func.__annotations__["return"]).lower()


def test_loading_from_the_cache_leaves_the_compiler_out():
    """It would cost a third of a start, and memory for good."""
    program = (
        "import sys; from bms_daemon.config.load import one_cell_config as config;"
        "from bms_daemon.pack import Pack; Pack(config('lfp', {}));"
        "print('numba.np.arraymath' in sys.modules)"
    )
    Pack(one_cell_config("lfp", {}))
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"
