"""Run the paper's experiments and write a figure and a table for each."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from benchmarks.paper import figures, summary
from benchmarks.paper.curves import MEASURED, THEORY, Cache, jobs
from benchmarks.paper.experiments import METHODS, load

CONFIGS = Path(__file__).parents[2] / "configs" / "paper"


def _repetitions(text: str) -> int | None:
    if text == "paper":
        return None
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive integer or 'paper', got {text!r}")
    return int(text)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument(
        "configs", nargs="*", type=Path, help="experiment files (default: all of configs/paper)"
    )
    parser.add_argument(
        "--repetitions",
        type=_repetitions,
        default=2,
        metavar="N|paper",
        help="runs for each curve, or 'paper' for the paper's counts (default: %(default)s)",
    )
    parser.add_argument(
        "--recompute",
        action="append",
        default=[],
        choices=[MEASURED, THEORY, *METHODS],
        help="drop this source's cached runs first, as after a change to its code",
    )
    parser.add_argument("--out", type=Path, default=Path("out/paper"), help="default: %(default)s")
    args = parser.parse_args(argv)
    try:
        paths = args.configs or sorted(CONFIGS.glob("*.yaml"))
        experiments = {path: load(path) for path in paths}
        cache = Cache(args.out / "cache", args.recompute)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    plans = {
        path: {
            case: jobs(case, experiment.methods, args.repetitions or experiment.repetitions)
            for case in experiment.cases
        }
        for path, experiment in experiments.items()
    }
    total = sum(sum(runs.values()) for plan in plans.values() for runs in plan.values())
    with tqdm(total=total, unit="run") as bar:
        for path, plan in plans.items():
            bar.set_description(path.stem)
            curves = {
                case: {name: cache.curves(case, name, runs[name], bar.update) for name in runs}
                for case, runs in plan.items()
            }
            table = summary.table(curves)
            picture = args.out / f"paper_{path.stem}.png"
            picture.with_suffix(".md").write_text(table, encoding="utf-8")
            figures.draw(experiments[path], curves, picture)
            bar.write(f"{picture}\n{table}")


if __name__ == "__main__":
    main()
