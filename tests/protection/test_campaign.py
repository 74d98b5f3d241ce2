"""A short run of the campaign in docs/safety.md, and proof that its judge can fail."""

import re
from pathlib import Path

import pytest

from benchmarks.campaign.run import BAD_FRAMES, FAULTS, can_happen, run
from benchmarks.campaign.sabotage import disabled
from benchmarks.campaign.stresses import STRESSES
from benchmarks.campaign.trial import RIGS, config_of
from benchmarks.campaign.verdict import REACTION_S

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("name", FAULTS + BAD_FRAMES)
def test_no_single_fault_defeats_the_protection(name):
    rigs = [rig for rig in RIGS if can_happen(name, config_of(rig, "hold").device)]
    first = 100 * (FAULTS + BAD_FRAMES).index(name) + 4  # one run of a house, and then stresses
    seeds = range(first, first + (18 if name in BAD_FRAMES else 4))
    outcomes = [run(seed, [name], rig=rigs[seed % len(rigs)]) for seed in seeds]
    assert [outcome for outcome in outcomes if outcome.failure] == []


@pytest.mark.parametrize("rig", ["lic", "nmc"])
def test_an_estimator_that_raises_does_not_end_the_daemon(rig):
    assert not run(0, ["estimator_raises"], "overcharge", rig).failure


@pytest.mark.parametrize("stress", STRESSES)
def test_each_stress_passes_a_limit_when_nothing_protects(stress):
    assert run(3, [], stress, "nmc").exposed_s <= REACTION_S
    with disabled("everything"):
        assert run(3, [], stress, "nmc").exposed_s > 4 * REACTION_S


@pytest.mark.parametrize(
    ("protection", "mishap", "stress"),
    [
        ("hard-limits", "line_is_cut", "deep discharge"),
        ("fault-table", "cell_reads_wrong", "overcharge"),
        ("delays", "one_frame_reads_wrong", "calm"),
    ],
)
def test_the_judge_notices_one_missing_protection(protection, mishap, stress):
    def failure(seed):
        return run(seed, [mishap], stress, "lfp", "hold").failure

    with disabled(protection):
        seed = next(filter(failure, range(100)))
    assert not failure(seed)


def test_the_judge_notices_a_needless_blackout():
    assert not run(0, ["line_is_cut"], "house", "jbd").failure
    assert "load was lost" in run(0, ["daemon_dies_and_returns"], "house", "lfp", "open").failure


def test_each_test_that_the_page_names_exists():
    page = (ROOT / "docs" / "safety.md").read_text()
    named = set(re.findall(r"`(test_\w+)`", page))
    sources = "".join(path.read_text() for path in ROOT.glob("tests/**/test_*.py"))
    assert len(named) > 30
    assert named - set(re.findall(r"^def (test_\w+)", sources, re.MULTILINE)) == set()
