"""`python -m trials.faultsim`: plays many seeds, or tells the story of one."""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import get_args

from trials.simulation.faults.run import play
from trials.simulation.faults.scenario import Pattern, pattern_of
from trials.simulation.faults.transcript import transcript


def main() -> int:
    parser = argparse.ArgumentParser("python -m trials.faultsim", description=__doc__)
    parser.add_argument("--seeds", type=int, default=10_000, help="how many to play")
    parser.add_argument("--first", type=int, default=0, help="the first of them")
    parser.add_argument("--pattern", choices=get_args(Pattern), help="play only those of them that have this")
    parser.add_argument("--replay", type=int, metavar="SEED", help="print one seed's transcript")
    parser.add_argument("--data", action="store_true", help="with --replay: tasks and chunks too")
    args = parser.parse_args()
    if args.replay is not None:
        line = ""
        for line in transcript(args.replay, with_data=args.data):
            print(line)
        return int(line.startswith("FAILED"))
    every = range(args.first, args.first + args.seeds)
    seeds = [seed for seed in every if args.pattern in (None, pattern_of(seed))]
    happened, failed, slowest = Counter[str](), 0, 0.0
    with ProcessPoolExecutor() as pool:
        for count, outcome in enumerate(pool.map(play, seeds, chunksize=10), 1):
            happened += outcome.happened
            slowest = max(slowest, outcome.recovery_share)
            if outcome.problems:
                failed += 1
                seed, problem = outcome.seed, outcome.problems[0]
                print(f"seed {seed}, {pattern_of(seed)}: {problem:.300} (see --replay {seed})", flush=True)
            if count % 500 == 0:
                print(f"{count} of {len(seeds)} seeds played", file=sys.stderr)
    print(", ".join(f"{count} {kind}" for kind, count in happened.most_common()))
    print(f"the slowest recovery took {slowest:.0%} of the time allowed")
    print(f"{len(seeds) - failed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
