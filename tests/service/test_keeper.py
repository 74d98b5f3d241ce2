"""A latch must reach the disk and come back from it, or the user must be told."""

import errno
import os
from pathlib import Path

import pytest

from bms_daemon.bank.supervisor import Supervisor
from bms_daemon.config.strings import strings_of
from bms_daemon.service import keeper, store
from tests.support.loop import Loop, profile
from tests.support.processes import wait_for

LATCH = ["discharge_overcurrent"]


class Kept:
    def __init__(self, folder):
        self.folder, self.config = folder, profile(faults={LATCH[0]: {"latch_after": 1}})
        self.loop = Loop(self.config, load_a=10.0)
        self.keeper = keeper.Keeper(folder, self.config, self.loop.session.supervisor)
        self.path = store.Store(folder, self.config).path
        self.fresh, self.previous = (self.path.with_suffix(end) for end in (".new", ".previous"))
        self.loop.run(10)
        self.keeper(self.loop.overview)
        wait_for(self.path.exists)

    def latch(self):
        self.loop.set(load_a=140.0, obey_limits=False).run(15)
        self.keeper(self.loop.overview)

    def wait_until_saved(self):
        wait_for(lambda: self.keeper._latched_on_disk == LATCH)

    def after_a_power_cut(self):
        """The latches that come back, and the new keeper."""
        supervisor = Supervisor(strings_of(self.config))
        again = keeper.Keeper(self.folder, self.config, supervisor)
        again.close()
        return supervisor.latched, again


@pytest.fixture
def kept(tmp_path, monkeypatch):
    for module, name in ((keeper, "RETRY_S"), (keeper, "STALLED_S"), (store, "RETRY_S")):
        monkeypatch.setattr(module, name, 0.05)
    kept = Kept(tmp_path)
    yield kept
    kept.keeper.close()


def test_a_save_that_failed_is_tried_again_with_no_further_sample(kept):
    kept.fresh.mkdir()
    kept.latch()
    wait_for(lambda: kept.keeper.warnings == ("the state cannot be saved: Is a directory",))
    kept.fresh.rmdir()
    kept.wait_until_saved()
    wait_for(lambda: not kept.keeper.warnings)
    assert kept.after_a_power_cut()[0] == LATCH


def test_a_new_latch_is_in_both_copies(kept):
    kept.latch()
    kept.wait_until_saved()
    kept.path.write_bytes(kept.path.read_bytes()[:-9])
    assert kept.after_a_power_cut()[0] == LATCH


def test_losing_both_copies_shows_until_it_is_acknowledged(kept):
    kept.latch()
    kept.wait_until_saved()
    kept.path.write_text("{"), kept.previous.write_text("")
    for acknowledged in (False, True):  # the warning outlasts a restart too
        again = keeper.Keeper(kept.folder, kept.config, Supervisor(strings_of(kept.config)))
        assert "lost, with any latch" in again.warnings[0]
        if acknowledged:
            again.acknowledge()
        again(kept.loop.overview)
        again.close()
    assert kept.after_a_power_cut()[1].warnings == ()


def test_a_passing_read_error_discards_no_file(kept, monkeypatch):
    kept.latch()
    kept.wait_until_saved()
    errors, real = [OSError(errno.EIO, "Input/output error")] * 2, Path.open

    def failing(path, *args, **options):
        if errors and path.parent == kept.folder:
            raise errors.pop()
        return real(path, *args, **options)

    monkeypatch.setattr(Path, "open", failing)
    assert kept.after_a_power_cut()[0] == LATCH
    assert not errors and not list(kept.folder.glob("*.unreadable"))


def test_a_save_that_hangs_raises_a_warning(kept):
    os.mkfifo(kept.fresh)  # opening it blocks, as on a stalled card
    wait_for(lambda: not kept.keeper.warnings)
    kept.latch()
    wait_for(lambda: "the disk does not answer" in str(kept.keeper.warnings))
    with kept.fresh.open("rb") as fifo:
        kept.fresh.unlink()
        fifo.read()
    kept.wait_until_saved()


def test_an_estimate_gone_to_nan_does_not_keep_a_latch_from_the_disk(kept):
    kept.loop.pack._estimators.health._cycles = float("nan")
    kept.latch()
    kept.wait_until_saved()
    assert kept.after_a_power_cut()[0] == LATCH
