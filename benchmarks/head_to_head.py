"""Stopping on the estimate against the other ways to stop.

python -m benchmarks.head_to_head FOLDER

Excess is the final model's test error over that of the best epoch of the all-rows run. Curve
error is against that run too. Time is process time on one thread, over a plain run of the budget.
Means are over data sets, and standard errors are those of the seeds.
"""

import math
from collections import defaultdict

import numpy as np
from tqdm import tqdm

from benchmarks import tasks
from benchmarks.rivals import Rivals
from benchmarks.runs import quiet

Scores = dict[str, dict[str, list[list[float]]]]  # By rival, data set and seed.


def summary(values: np.ndarray, form: str) -> str:
    """``values`` has a row for each data set and a column for each seed."""
    if np.isnan(values).any():
        return ""
    error = np.sqrt(values.var(axis=1, ddof=1).sum() / values.shape[1]) / len(values)
    return f"{values.mean():{form}} ± {error:{form}}"


def report(scores: Scores) -> None:
    print("| Way to stop | Excess | Over ours | Curve error | Time |\n" + "|---" * 5 + "|")
    tables = {rival: np.array(list(by_set.values())) for rival, by_set in scores.items()}
    ours = next(iter(tables.values()))[..., 0]
    for rival, table in tables.items():
        excess, curve, time = table.transpose(2, 0, 1)
        cells = (excess, ".1%"), (excess - ours, ".1%"), (curve, ".1%"), (time, ".1f")
        print(f"| {rival} | " + " | ".join(summary(*cell) for cell in cells) + " |")
    names = list(next(iter(scores.values())))
    print("\n| Excess | " + " | ".join(names) + " |\n" + "|---" * (len(names) + 1) + "|")
    for rival, table in tables.items():
        print(f"| {rival} | " + " | ".join(f"{v:.1%}" for v in table[..., 0].mean(1)) + " |")


if __name__ == "__main__":
    parser = tasks.parser(__doc__, seeds=6)
    parser.add_argument("--training", choices=["SGD", "Adam"], help="run only this optimizer")
    arguments = parser.parse_args()
    quiet()
    for training in [arguments.training] if arguments.training else ["SGD", "Adam"]:
        scores: Scores = defaultdict(lambda: defaultdict(list))
        for task in tqdm(tasks.tasks(arguments.folder, training, arguments.seeds), training):
            rivals = Rivals(task)
            truth, plain = rivals.all_rows.truth, rivals.all_rows.seconds[-1]
            for rival, (error, seconds, curve) in rivals.outcomes().items():
                miss = math.nan if curve is None else tasks.curve_error(curve, truth)
                scores[rival][task.name].append([tasks.excess(error, truth), miss, seconds / plain])
        print(f"\n{training}")
        report(scores)
