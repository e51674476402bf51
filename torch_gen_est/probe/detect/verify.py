"""Checking a per-row loss against the step's real loss and gradient.

The step is run on made-up predictions, so the verdict does not depend on how well the model fits.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torch_gen_est.probe.experiment import Edits, Experiment, Trial, close
from torch_gen_est.scoring.losses import RowLoss, Scale, from_natural, gradient
from torch_gen_est.scoring.objective import Objective
from torch_gen_est.scoring.taps import Tap

# What a wrong guess at shapes or types raises, in torch or in the user's code.
MISFITS = (RuntimeError, ValueError, IndexError, TypeError, AssertionError)


def trials(
    experiment: Experiment, tap: Tap, scale: Scale, edits: Edits | None = None
) -> list[Trial]:
    """Two runs at predictions of different size, or none if the tap does not feed the loss."""
    runs = [
        experiment.trial(tap, partial(_draw, scale, size, experiment.gentle), edits)
        for size in (1.0, 0.5)
    ]
    return [run for run in runs if run is not None] if all(runs) else []


def common_factor(loss: RowLoss, runs: list[Trial], tolerance: float) -> float | None:
    """The positive ``c`` for which the step's loss is ``c * loss.sum()`` plus a constant."""
    factor = _slope_factor(loss, runs, tolerance) if runs else None
    if factor is None:
        return None
    first, second = (_remainder(loss, run, factor) for run in runs)
    return factor if abs(first - second) <= tolerance * sum(abs(r.total) for r in runs) else None


def _slope_factor(loss: RowLoss, runs: list[Trial], tolerance: float) -> float | None:
    real = torch.cat([run.slope.flatten() for run in runs]).cpu().double()
    parts = [gradient(loss, run.prediction, run.target).flatten() for run in runs]
    ours = torch.cat(parts).cpu().double()
    factor = float(real @ ours / (ours @ ours))
    # Entry by entry, or the largest residuals would hide what happens at the small ones.
    slack = tolerance * (real.abs() + real.abs().median())
    return factor if factor > 0 and ((real - factor * ours).abs() <= slack).all() else None


def is_averaged(experiment: Experiment, tap: Tap, scale: Scale) -> bool:
    """Whether a row weighs less in a larger batch."""
    half = experiment.ids[: experiment.size // 2]
    single = experiment.on(half).trial(tap, partial(_draw, scale, 1.0, True))
    if single is None:
        return True
    twice = torch.cat([single.prediction] * 2)
    double = experiment.on(half.repeat(2)).trial(tap, lambda *_: twice.clone())
    return double is None or bool(double.slope.abs().sum() < 1.5 * single.slope.abs().sum())


def holds_on_all_rows(experiment: Experiment, objective: Objective) -> bool:
    """Whether no batch shows what the sample hid: a rare mask, or weights counted from a batch."""
    known, tap, loss = experiment.rows, objective.tap, objective.loss
    draw, size = partial(_draw, loss.scale, 1.0, True), max(known.largest_batch, experiment.size)
    ids = experiment.ids
    lopsided = torch.cat([ids[: len(ids) // 2], ids[:1].expand(len(ids) // 3)])
    rest = torch.arange(len(known) if len(known) > len(ids) else 0).split(size)
    shape = experiment.read(tap)[0].shape[1:]  # Under padding it may depend on the batch.
    for part in (lopsided, ids[:2], *(part for part in rest if len(part))):
        run = experiment.on(part if len(part) > 1 else part.repeat(2)).trial(tap, draw)
        if run is None or run.prediction.shape != (max(len(part), 2), *shape):
            return False
        if run.slope.any() and not _slope_factor(loss, [run], 4 * experiment.tolerance):
            return False
    return True


def keeps_order(experiment: Experiment, tap: Tap) -> bool:
    """Whether the targets come in the order of the rows, which a sorting step would change."""
    target, turned = experiment.read(tap)[1], experiment.on(experiment.ids.roll(1)).read(tap)[1]
    return close(target.roll(1, 0), turned) or not close(target, experiment.read(tap, seed=1)[1])


def is_whole_loss(experiment: Experiment, tap: Tap, loss: RowLoss) -> bool:
    """Whether the step returns just the mean of this loss: no factor, and no other term."""
    run = experiment.trial(tap, _unchanged)
    rest = run and _remainder(loss, run, 1 / experiment.size)
    return run is not None and abs(rest or 0) <= experiment.tolerance * abs(run.total)


def has_other_terms(experiment: Experiment, tap: Tap, loss: RowLoss, factor: float) -> bool:
    """Whether the rest of the step's loss depends on a target, as a penalty would not."""
    base = experiment.trial(tap, _unchanged)
    for index in side_fields(experiment, tap):
        other = experiment.trial(tap, _unchanged, {index: partial(torch.roll, shifts=1, dims=0)})
        if base and other:
            change = _remainder(loss, base, factor) - _remainder(loss, other, factor)
            if abs(change) > experiment.tolerance * (abs(base.total) + abs(other.total)):
                return True
    return False


def comparisons(experiment: Experiment, taps: Sequence[Tap]) -> list[Tap]:
    """One tap for each pair of a prediction and a target that feeds the step's loss.

    A target of zeros makes a penalty, not a comparison.
    """
    found: list[tuple[Tap, Trial]] = []
    for tap in taps:
        run = experiment.trial(tap, _unchanged)
        if run and run.target.any():
            pair = run.prediction.flatten(), run.target.flatten()
            known = ((other.prediction.flatten(), other.target.flatten()) for _, other in found)
            if not any(all(map(torch.equal, pair, other)) for other in known):
                found.append((tap, run))
    return [tap for tap, _ in found]


def side_fields(experiment: Experiment, tap: Tap) -> list[int]:
    """The fields of the batch that the prediction does not depend on."""

    def predict() -> Tensor:
        return experiment.read(tap)[0]

    prediction = predict()

    def ignored(index: int) -> bool:
        try:
            edited = (
                experiment.read(tap, {index: e})[0] for e in (torch.zeros_like, torch.ones_like)
            )
            return all(close(prediction, other, again=predict) for other in edited)
        except MISFITS:
            return False

    return [index for index in experiment.layout.tensor_fields() if ignored(index)]


def _remainder(loss: RowLoss, run: Trial, factor: float) -> float:
    return run.total - factor * float(loss(run.prediction, run.target).sum())


def _unchanged(prediction: Tensor, target: Tensor) -> Tensor:
    return prediction.clone()


def _draw(scale: Scale, size: float, gentle: bool, prediction: Tensor, target: Tensor) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(prediction.shape, generator=generator, device="cpu").to(prediction)
    if scale != "value" or prediction.numel() != target.numel():
        return from_natural(size * noise, scale)
    # Residuals of every magnitude, on both sides of the corner of any Huber loss.
    centre = target.detach().reshape(prediction.shape).to(prediction)
    spread = float(centre.std()) or 1.0
    low, high = (
        torch.tensor([min(spread, 1.0) / 100, spread if gentle else max(spread, 1.0) * 100])
        .log10()
        .tolist()
    )
    magnitudes = torch.logspace(low, high, prediction.numel()).to(prediction)
    return centre + size * noise.sign() * magnitudes.reshape(prediction.shape)
