"""Whether the weights that a run starts from already fit its rows, so that no estimate is right."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_gen_est.step.lending import Context, Values
from torch_gen_est.step.scoring import Scorer

ALREADY_FIT = (
    "The starting weights already fit these rows. If they were trained on any of them, the "
    "estimate is too low, and no method can mend that. Train from freshly initialised weights, or "
    "go on from the earlier run's checkpoint with fit(ckpt_path=...)."
)
_ROWS, _CONTROLS = 256, 64
# The error must lie below that with other rows' targets, and below that of every control, by this
# share of them. With a smaller one, a new model of very few features sometimes passes by luck.
_GAIN = 0.5


def already_fits(error_with: Callable[[Tensor], float], head: Tensor, mismatched: float) -> bool:
    """Whether one of a model's weight matrices has learnt these rows.

    Then the model does far better on the true targets than on those of other rows. That also holds
    for a new model with a built-in guess, such as a forecaster that adds the last value. But only
    trained weights do far better than random ones of their size.

    Args:
        error_with: Gives the model's error with another matrix in the place of ``head``.
        mismatched: Its error if each row has another row's target.
    """
    error = error_with(head)
    if not error < mismatched - _GAIN * abs(mismatched):
        return False
    generator = torch.Generator().manual_seed(0)
    for _ in range(_CONTROLS):
        drawn = torch.randn(head.shape, generator=generator, device="cpu").to(head)
        control = error_with(drawn * (head.norm() / drawn.norm()))
        if not error < control - _GAIN * abs(control):
            return False
    return True


def starts_fitted(scorer: Scorer, context: Context) -> bool:
    """Apply :func:`already_fits` to a run's first weights. Call it only while isolated."""
    runner, rows, loss = scorer.runner, scorer.rows, scorer.profile.loss
    first: Values = scorer.weights.first
    trained = [i for i, p in enumerate(runner.parameters) if p.ndim > 1 and context.trainable[i]]
    ids = rows.sample(_ROWS)
    if not trained or len(ids) < 2:
        return False

    def error_with(position: int, head: Tensor) -> float:
        columns = scorer.score([*first[:position], head, *first[position + 1 :]], ids, context)
        return float((loss(*columns) if loss else columns[-1]).nanmean())

    if loss:
        prediction, target = scorer.score(first, ids, context)
        mismatched = float(loss(prediction, target.roll(1, 0)).nanmean())
    elif rows.table and rows.layout and len(rows.layout.paths) > 1:
        fields = rows.table.take(scorer.cut([ids]).batches[0][1])
        batch = rows.layout.join([fields[0].roll(1, 0), *fields[1:]])
        with scorer.lent(first, context):
            mismatched = float(scorer.profile.score(runner, batch, len(fields[0]))[-1][0])
    else:
        return False
    # A narrow last layer may be matched by a random one, so the first is tried too.
    ends = {trained[0], trained[-1]}
    return any(already_fits(partial(error_with, p), first[p], mismatched) for p in ends)
