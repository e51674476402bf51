"""The message at the start of a fit: the method, what is estimated, and how the copies run."""

from torch_gen_est.engine.methods import Methods
from torch_gen_est.rows.known import AUGMENTED
from torch_gen_est.step.scoring import Scorer

_MOSTLY_FROZEN = 0.9  # Of all weights.


def describe(methods: Methods, scorer: Scorer) -> str:
    """Return the message, in words that follow "GeneralizationEstimator uses"."""
    profile, rows, weights = scorer.profile, scorer.rows, scorer.weights
    sizes = [tensor.numel() for tensor in weights.first]
    remarks = {
        "That depends on the batch size, which a small fold may not reach.": (
            profile.loss is None and profile.sizes == "full" and not profile.random
        ),
        f"The step takes {rows.largest_batch} rows only, so smaller batches repeat some.": (
            profile.sizes == "fixed" and rows.largest_batch > 1
        ),
        "Rows are read again by index.": not rows.stored,
        AUGMENTED: rows.augmented,
        "Most of the work is in frozen layers. Computing their outputs once, and training on "
        "those, would be far cheaper.": (
            methods.folds and sum(sizes[p] for p in weights.frozen) > _MOSTLY_FROZEN * sum(sizes)
        ),
    }
    parts = [
        f'method="{methods.name}": {methods.reason}.',
        f"The estimate is {profile.meaning_under(methods.name)}.",
    ]
    parts += [remark for remark, holds in remarks.items() if holds]
    if methods.folds:
        parts.append(f"The copies run {methods.folds.lanes.path}.")
    if methods.folds and (count := len(methods.folds.candidates)) > 1:
        copies = len(methods.folds.lanes.all) - 1
        parts.append(f"The {count} candidates need {copies} copies.")
        if methods.folds.lanes.path.startswith("one by one"):
            parts.append(f"Expect a step to take up to {copies + 1} times as long as without us.")
    return " ".join(parts)
