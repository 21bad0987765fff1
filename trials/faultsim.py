"""`python -m trials.faultsim`: plays many seeds, or tells the story of one."""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from trials.simulation.faults.run import play
from trials.simulation.faults.transcript import transcript


def main() -> int:
    parser = argparse.ArgumentParser("python -m trials.faultsim", description=__doc__)
    parser.add_argument("--seeds", type=int, default=10_000, help="how many to play")
    parser.add_argument("--first", type=int, default=0, help="the first of them")
    parser.add_argument("--replay", type=int, metavar="SEED", help="print one seed's transcript")
    parser.add_argument("--data", action="store_true", help="with --replay: tasks and chunks too")
    args = parser.parse_args()
    if args.replay is not None:
        line = ""
        for line in transcript(args.replay, with_data=args.data):
            print(line)
        return int(line.startswith("FAILED"))
    happened, failed = Counter[str](), 0
    with ProcessPoolExecutor() as pool:
        for count, outcome in enumerate(
            pool.map(play, range(args.first, args.first + args.seeds), chunksize=10), 1
        ):
            happened += outcome.happened
            if outcome.problems:
                failed += 1
                print(
                    f"seed {outcome.seed}: {outcome.problems[0]:.300} (see --replay {outcome.seed})",
                    flush=True,
                )
            if count % 500 == 0:
                print(f"{count} of {args.seeds} seeds played", file=sys.stderr)
    print(", ".join(f"{count} {kind}" for kind, count in happened.most_common()))
    print(f"{args.seeds - failed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
