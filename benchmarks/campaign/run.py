"""One run of the campaign, drawn wholly from its seed, and its verdict."""

import random

from benchmarks.campaign import bad_frames  # noqa: F401 - it registers its mishaps
from benchmarks.campaign.judge import Judge
from benchmarks.campaign.mishaps import MISHAPS
from benchmarks.campaign.stresses import STRESSES, draw_stress
from benchmarks.campaign.trial import RIGS, BoughtTrial, InverterTrial, Trial, config_of
from benchmarks.campaign.verdict import HIDDEN_V, NO_SWITCH, Outcome, weigh_darkness, weigh_harm

DURATION_S, CALM_DURATION_S, LONG_DURATION_S = 70, 45, 110
MOST_RAMP_C = 20.0
FAULTS = [name for name, mishap in MISHAPS.items() if mishap.family != "frame"]
BAD_FRAMES = [name for name, mishap in MISHAPS.items() if mishap.family == "frame"]


def run(seed, mishaps=None, stress=None, rig=None, on_silence=None):
    """What is not given is drawn.

    Of ten runs, one has a bad frame, one has two faults, and three are of a house in ordinary use.
    """
    rng, share = random.Random(seed), seed % 10
    rig = rig or rng.choice(list(RIGS))
    device = config_of(rig, "hold").device
    possible = [name for name in FAULTS if can_happen(name, device)]
    drawn = [rng.choice(BAD_FRAMES)] if share == 0 else rng.sample(possible, 1 + (share == 1))
    mishaps = drawn if mishaps is None else mishaps
    calm = any(name in BAD_FRAMES for name in mishaps)
    # With no switch that opens, only equipment that heeds its limits can be stopped at all.
    switchless = not config_of(rig, "hold").relays.numbers
    obeys = switchless or any(n in NO_SWITCH or MISHAPS[n].family == "equipment" for n in mishaps)
    stresses = [name for name in STRESSES if not (obeys and name == "short")]
    drawn = rng.choices(stresses, [STRESSES[name] for name in stresses])[0]
    stress = stress or ("calm" if calm else "house" if share in (2, 3, 4) else drawn)
    outcome, house = Outcome(seed, rig, stress, mishaps), stress == "house"
    config = config_of(rig, on_silence or ("hold" if house else rng.choice(["open", "hold"])))
    plan = draw_stress(stress, config, rng)
    kind = BoughtTrial if device.has_fets else InverterTrial if house else Trial
    trial = _prepare(kind, config, plan, obeys or house, rng)
    judge, lenient = (Judge(trial.emulator.plants, config, v) for v in (0.0, HIDDEN_V))
    waits = plan.ramp_c_per_s and (config.relays.main or switchless)
    duration_s = CALM_DURATION_S if calm else LONG_DURATION_S if waits else DURATION_S
    try:
        with trial.cleanup:
            for _ in _play(trial, plan, mishaps, calm or house, duration_s):
                judge.watch()
                lenient.watch()
    except Exception as error:  # noqa: BLE001 - a crash is a verdict, and the campaign goes on
        outcome.failure = f"the daemon raised {error!r}"
    if calm and judge.opened_s:
        outcome.failure = f"a relay opened at {judge.opened_s:.0f} s"
    weigh_harm(outcome, config, judge, lenient)
    if house:
        weigh_darkness(outcome, config, judge, trial)
    return outcome


def can_happen(name, device):
    return MISHAPS[name].needs is None or getattr(device, MISHAPS[name].needs)


def _prepare(kind, config, plan, obeys, rng):
    clock_ms = rng.choice([0, rng.randrange(2**32), 2**32 - rng.randrange(1, 1000 * DURATION_S)])
    start = plan.start | {"seed": rng.randrange(2**30), "clock_ms": clock_ms}
    trial = kind(config, start, rng, ambient_c=plan.start_c, obey_limits=obeys, **plan.before)
    for plant in trial.emulator.plants if plan.near_v else ():
        plan.approach(plant, len(trial.emulator.plants))
    return trial


def _play(trial, plan, mishaps, calm, duration_s):
    """Yields after each second."""
    onset_s, striking = trial.rng.randint(10, 18), []
    due = [(_strikes_at_s(trial.rng, calm, onset_s), MISHAPS[name]) for name in mishaps]
    for second in range(duration_s):
        if second == onset_s:
            trial.set(**plan.conditions)
        if plan.ramp_c_per_s and second >= onset_s:
            ramp_c = min(max(plan.ramp_c_per_s * (second - onset_s), -MOST_RAMP_C), MOST_RAMP_C)
            trial.set(battery_c=plan.start_c + ramp_c)
        striking += [mishap.strike(trial) for at_s, mishap in due if at_s == second]
        for strike in striking:
            next(strike, None)
        trial.step()
        yield


def _strikes_at_s(rng, calm, onset_s):
    """Mostly before the stress: a fault that comes after the trip tests little."""
    if calm:
        return rng.randint(8, 25)
    before_s, after_s = onset_s + rng.randint(-8, 1), onset_s + rng.randint(2, 12)
    return rng.choices([0, before_s, after_s], [1, 6, 3])[0]
