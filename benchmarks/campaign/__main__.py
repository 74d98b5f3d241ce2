"""The fault campaign of docs/safety.md. It exits with 1 if any run fails."""

import argparse
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import structlog

from benchmarks.campaign.mishaps import MISHAPS
from benchmarks.campaign.run import run
from benchmarks.campaign.sabotage import SABOTAGES, disabled
from benchmarks.campaign.verdict import Outcome


def one(without: str | None, seed: int) -> Outcome:
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("critical"))
    with disabled(without):
        return run(seed)


def report(outcomes: list[Outcome]) -> None:
    families = defaultdict(list)
    for outcome in outcomes:
        first, *more = outcome.mishaps
        families["two at once" if more else MISHAPS[first].family].append(outcome)
    print("| Fault | Runs | Failed | Harm, not covered | Load lost, not covered |")
    print("|---|---|---|---|---|")
    for family, own in sorted(families.items()):
        failed, gaps = sum(bool(o.failure) for o in own), [o for o in own if o.uncovered]
        dark = sum(bool(o.dark_s) for o in gaps)
        print(f"| {family} | {len(own)} | {failed} | {len(gaps) - dark} | {dark} |")
    print(f"Longest beyond a limit otherwise: {max(o.exposed_s for o in outcomes):.0f} s")
    for gap, count in Counter(o.uncovered for o in outcomes if o.uncovered).most_common():
        print(f"Not covered, {count} runs: {gap}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--without", choices=SABOTAGES, help="a protection to disable")
    parser.add_argument("--jobs", type=int, help="by default, one for each core")
    options = parser.parse_args()
    seeds, outcomes = range(options.first_seed, options.first_seed + options.runs), []
    with ProcessPoolExecutor(options.jobs) as pool:
        for outcome in pool.map(partial(one, options.without), seeds, chunksize=10):
            outcomes.append(outcome)
            if outcome.failure or outcome.uncovered:
                print(outcome, file=sys.stderr)
    report(outcomes)
    sys.exit(any(outcome.failure for outcome in outcomes))


if __name__ == "__main__":
    main()
