"""The fuzzing harnesses still fit the code: each takes its own seeds."""

import contextlib

import pytest

from bms_daemon.errors import InputError
from fuzz import files, streams
from fuzz.__main__ import TARGETS


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("target", sorted(TARGETS.keys() - {"core"}))
def test_nearly_all_seeds_are_accepted(target):
    check = (vars(files) | vars(streams))[f"check_{target}"]
    seeds, accepted = list(TARGETS[target][0]()), 0
    for seed in seeds:
        with contextlib.suppress(InputError):
            check(seed)
            accepted += 1
    assert accepted > 0.8 * len(seeds)
