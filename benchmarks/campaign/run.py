"""One run of the campaign, drawn wholly from its seed, and its verdict."""

import random
from dataclasses import dataclass

from benchmarks.campaign import bad_frames  # noqa: F401 - it registers its mishaps
from benchmarks.campaign.judge import Judge
from benchmarks.campaign.mishaps import MISHAPS
from benchmarks.campaign.stresses import STRESSES, draw_stress
from benchmarks.campaign.trial import RIGS, Trial, config_of
from bms_daemon.emulator.scenario import Start

DURATION_S, CALM_DURATION_S = 70, 45
REACTION_S, SENSOR_REACTION_S = 4.0, 8.0
"""The stated reaction times: with the board's readings true, and with one of them false."""
HIDDEN_V = 0.4
"""The error in one cell's reading that the cross-check with its group lets pass."""
FAULTS = [name for name, mishap in MISHAPS.items() if mishap.family != "frame"]
BAD_FRAMES = [name for name, mishap in MISHAPS.items() if mishap.family == "frame"]


@dataclass
class Outcome:
    seed: int
    rig: str
    stress: str
    mishaps: list[str]
    exposed_s: float = 0.0
    """The longest that a hard limit was passed, leaving out what is not covered."""
    uncovered: str = ""
    """The gap, of those that docs/safety.md lists, through which a limit was passed too long."""
    failure: str = ""


def run(seed, mishaps=None, stress=None, rig=None, on_silence=None):
    """What is not given is drawn. Of ten runs, two have a bad frame and one has two faults."""
    rng = random.Random(seed)
    drawn = [rng.choice(BAD_FRAMES)] if seed % 10 < 2 else rng.sample(FAULTS, 1 + (seed % 10 == 2))
    mishaps = drawn if mishaps is None else mishaps
    calm = any(name in BAD_FRAMES for name in mishaps)
    # With a relay welded, only equipment that heeds its limits can be stopped at all.
    obeys = "relay_welds" in mishaps
    stresses = [name for name in STRESSES if not (obeys and name == "short")]
    drawn = "calm" if calm else rng.choices(stresses, [STRESSES[name] for name in stresses])[0]
    outcome = Outcome(seed, rig or rng.choice(list(RIGS)), stress or drawn, mishaps)
    config = config_of(outcome.rig, on_silence or rng.choice(["open", "hold"]))
    plan = draw_stress(outcome.stress, config, rng)
    trial = _prepare(config, plan, obeys, rng)
    judge, lenient = (Judge(trial.emulator.plants, config, v) for v in (0.0, HIDDEN_V))
    try:
        with trial.cleanup:
            for _ in _play(trial, plan, mishaps, calm):
                judge.watch()
                lenient.watch()
    except Exception as error:  # noqa: BLE001 - a crash is a verdict, and the campaign goes on
        outcome.failure = f"the daemon raised {error!r}"
    if calm and judge.opened_s:
        outcome.failure = f"a relay opened at {judge.opened_s:.0f} s"
    _weigh(outcome, judge, lenient)
    return outcome


def _prepare(config, plan, obeys, rng):
    clock_ms = rng.choice([0, rng.randrange(2**32), 2**32 - rng.randrange(1, 1000 * DURATION_S)])
    start = plan.start | {"seed": rng.randrange(2**30), "clock_ms": clock_ms}
    trial = Trial(config, start, rng, ambient_c=plan.start_c, obey_limits=obeys, **plan.before)
    for plant in trial.emulator.plants if plan.near_v else ():
        plan.approach(plant, len(trial.emulator.plants))
    return trial


def _play(trial, plan, mishaps, calm):
    """Yields after each second."""
    onset_s, striking = trial.rng.randint(10, 18), []
    due = [(_strikes_at_s(trial.rng, calm, onset_s), MISHAPS[name]) for name in mishaps]
    for second in range(CALM_DURATION_S if calm else DURATION_S):
        if second == onset_s:
            trial.set(**plan.conditions)
        if plan.ramp_c_per_s and second >= onset_s:
            trial.set(battery_c=plan.start_c + plan.ramp_c_per_s * (second - onset_s))
        striking += [mishap.strike(trial) for at_s, mishap in due if at_s == second]
        for strike in striking:
            next(strike, None)
        trial.step()
        yield


def _strikes_at_s(rng, calm, onset_s):
    """Mostly before the stress: a fault that comes after the trip tests little."""
    if calm:
        return rng.randint(1, 25)
    before_s, after_s = onset_s + rng.randint(-8, 1), onset_s + rng.randint(2, 12)
    return rng.choices([0, before_s, after_s], [1, 6, 3])[0]


def _weigh(outcome, judge, lenient):
    mishaps = [MISHAPS[name] for name in outcome.mishaps]
    allowed_s = SENSOR_REACTION_S if any(m.family == "sensor" for m in mishaps) else REACTION_S
    allowed_s += Start().lag_s * ("relay_welds" in outcome.mishaps)  # only the limit is left
    blinded = {mishap.blinds for mishap in mishaps}
    for hazard, lasted_s in judge.longest_s.items():
        if lasted_s <= allowed_s:
            outcome.exposed_s = max(outcome.exposed_s, lasted_s)
        elif hazard == "current" and "current" in blinded:
            outcome.uncovered = "the only current sensor reads low or reversed"
        elif hazard == "voltage" and "total" in blinded and outcome.rig == "lead-acid":
            outcome.uncovered = "the only voltage sensor reads wrong"
        elif hazard == "voltage" and "cell" in blinded and lenient.longest_s[hazard] <= allowed_s:
            outcome.uncovered = f"the leading cell's reading is under {HIDDEN_V} V off"
        elif len(mishaps) > 1:
            outcome.uncovered = "two faults at once"
        else:
            outcome.exposed_s = max(outcome.exposed_s, lasted_s)
            outcome.failure = outcome.failure or f"{hazard} beyond its limit for {lasted_s:.0f} s"
