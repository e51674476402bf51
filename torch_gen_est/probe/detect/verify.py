"""Checking a per-row loss against the step's real loss and gradient.

A *trial* runs the step with a prediction of our choosing put in at a tap. It gives the step's loss
(``total``) and that loss's gradient with respect to the prediction (``slope``). A per-row loss
*explains* the step if, for one positive factor and all predictions,

    total = factor * loss(prediction, target).sum() + remainder

where the remainder, such as a penalty on the weights, does not depend on the prediction. The
predictions are made up, so the verdict does not depend on how well the model fits.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.probe.experiment import Edits, Experiment, Trial, close
from torch_gen_est.scoring.call_sites import Visitor
from torch_gen_est.scoring.losses import RowLoss, Scale, from_natural, gradient
from torch_gen_est.scoring.objective import Objective
from torch_gen_est.scoring.taps import Tap
from torch_gen_est.scoring.value_taps import ValueTap

# A wrong guess at shapes or types raises one of these, in torch or in the user's code.
MISFITS = (RuntimeError, ValueError, IndexError, TypeError, AssertionError)
# Whatever depends on a field of the batch changes under at least one of these two edits of it.
OVERWRITES = (torch.zeros_like, torch.ones_like)

# The check of all rows allows this many times the usual tolerance. It compares far more entries,
# and a single one that rounds badly would fail it.
_ALL_ROWS_TOLERANCE_FACTOR = 4


def trials(
    experiment: Experiment, tap: Tap, scale: Scale, edits: Edits | None = None
) -> list[Trial]:
    """Two trials at different made-up predictions, or none if the tap does not feed the loss."""
    first = experiment.trial(tap, _made_up(tap, scale, gentle=experiment.gentle), edits)
    second = experiment.trial(
        tap, _made_up(tap, scale, gentle=experiment.gentle, amplitude=0.5), edits
    )
    if first is None or second is None:
        return []
    return [first, second]


def common_factor(loss: RowLoss, runs: list[Trial], tolerance: float) -> float | None:
    """The factor with which ``loss`` explains both runs of :func:`trials`, or None if it does not.

    The slopes give the factor. The totals must then leave the same remainder in both runs.
    """
    if not runs:
        return None
    factor = slope_factor(loss, runs, tolerance)
    if factor is None:
        return None
    first, second = runs
    change = _remainder(loss, first, factor) - _remainder(loss, second, factor)
    return factor if abs(change) <= tolerance * (abs(first.total) + abs(second.total)) else None


def is_averaged(experiment: Experiment, tap: Tap, scale: Scale) -> bool:
    """Whether the step takes the mean over its rows, and not their sum.

    A trial on some rows is compared with one on the same rows twice over. If either trial fails,
    the answer is the mean, which is the more common.
    """
    half = experiment.ids[: experiment.size // 2]
    single = experiment.on(half).trial(tap, _made_up(tap, scale, gentle=True))
    if single is None:
        return True
    repeated = torch.cat([single.prediction] * 2)
    double = experiment.on(half.repeat(2)).trial(tap, lambda *_: repeated.clone())
    if double is None:
        return True
    largest = limits.LARGEST_GROWTH_OF_A_MEAN * single.slope.abs().sum()
    return bool(double.slope.abs().sum() < largest)


def holds_on_all_rows(experiment: Experiment, objective: Objective) -> bool:
    """Whether the objective also explains the step's slope on other batches, which cover all rows.

    One sample of rows can hide a mask that is seldom used, or weights that are counted from the
    batch. A batch whose slope is zero throughout shows nothing, and passes.
    """
    tap, loss = objective.tap, objective.loss
    made_up = _made_up(tap, loss.scale, gentle=True)
    tolerance = _ALL_ROWS_TOLERANCE_FACTOR * experiment.tolerance
    batches = _other_batches(experiment)
    # A row's shape must be the same in all batches, which it may not be under padding.
    prediction, _ = experiment.read(tap)
    row_shape = prediction.shape[1:]
    for ids in batches:
        # A single row is taken twice, as a step's squeeze() would drop the dimension of rows.
        run = experiment.on(ids if len(ids) > 1 else ids.repeat(2)).trial(tap, made_up)
        if run is None or run.prediction.shape != (max(len(ids), 2), *row_shape):
            return False
        if run.slope.any() and slope_factor(loss, [run], tolerance) is None:
            return False
    return True


def keeps_order(experiment: Experiment, tap: Tap) -> bool:
    """Whether the tap's targets come in the order of the rows, as they do unless the step sorts.

    Targets that differ from seed to seed cannot show their order, and pass.
    """
    _, target = experiment.read(tap)
    _, of_rolled_rows = experiment.on(experiment.ids.roll(1)).read(tap)
    if close(target.roll(1, 0), of_rolled_rows):
        return True
    _, under_other_seed = experiment.read(tap, seed=1)
    return not close(target, under_other_seed)


def is_whole_loss(experiment: Experiment, tap: Tap, loss: RowLoss) -> bool:
    """Whether the step returns just the mean of this loss, with no factor and no other term."""
    run = experiment.trial(tap, _unchanged)
    if run is None:
        return False
    remainder = _remainder(loss, run, 1 / experiment.size)
    return abs(remainder) <= experiment.tolerance * abs(run.total)


def has_other_terms(experiment: Experiment, tap: Tap, loss: RowLoss, factor: float) -> bool:
    """Whether the remainder of the step's loss depends on a target, as a second head's loss would.

    Each field that could be a target is moved along by one row. A penalty would not notice that.
    """
    roll_rows = partial(torch.roll, shifts=1, dims=0)
    plain = experiment.trial(tap, _unchanged)
    for index in side_fields(experiment, tap):
        rolled = experiment.trial(tap, _unchanged, {index: roll_rows})
        if plain is None or rolled is None:
            continue
        change = _remainder(loss, plain, factor) - _remainder(loss, rolled, factor)
        if abs(change) > experiment.tolerance * (abs(plain.total) + abs(rolled.total)):
            return True
    return False


def comparisons(experiment: Experiment, taps: Sequence[Tap]) -> list[Tap]:
    """The first of ``taps`` for each distinct prediction and target that feed the step's loss.

    A tap whose target is all zeros is left out: it makes a penalty, and compares nothing.
    """
    distinct: list[Tap] = []
    their_runs: list[Trial] = []
    for tap in taps:
        run = experiment.trial(tap, _unchanged)
        if run is None or not run.target.any():
            continue
        if not any(have_same_operands(run, earlier) for earlier in their_runs):
            distinct.append(tap)
            their_runs.append(run)
    return distinct


def side_fields(experiment: Experiment, tap: Tap) -> list[int]:
    """The fields of the batch that the prediction does not depend on, such as the targets."""

    def predict(edits: Edits | None = None) -> Tensor:
        return experiment.read(tap, edits)[0]

    prediction = predict()

    def is_side_field(index: int) -> bool:
        try:
            return all(
                close(prediction, predict({index: overwrite}), again=predict)
                for overwrite in OVERWRITES
            )
        except MISFITS:
            return False

    return [index for index in experiment.layout.tensor_fields() if is_side_field(index)]


def slope_factor(loss: RowLoss, runs: list[Trial], tolerance: float) -> float | None:
    """The positive factor that turns the gradient of ``loss`` into the runs' slopes, if any."""
    real = torch.cat([run.slope.flatten() for run in runs]).cpu().double()
    gradients = [gradient(loss, run.prediction, run.target).flatten() for run in runs]
    ours = torch.cat(gradients).cpu().double()
    factor = float(real @ ours / (ours @ ours))  # This is the least-squares fit.
    # Each entry is compared, since in a norm the largest residuals would hide the small ones.
    slack = tolerance * (real.abs() + real.abs().median())
    if factor > 0 and ((real - factor * ours).abs() <= slack).all():
        return factor
    return None


def _remainder(loss: RowLoss, run: Trial, factor: float) -> float:
    """The part of the step's loss that ``loss`` does not account for."""
    return run.total - factor * float(loss(run.prediction, run.target).sum())


def _other_batches(experiment: Experiment) -> list[Tensor]:
    """The row ids of batches that differ from the experiment's own.

    The first repeats one row many times, which shifts the balance of classes. The second has two
    rows. The others hold every known row, unless the experiment has that many rows itself.
    """
    ids, rows = experiment.ids, experiment.rows
    lopsided = torch.cat([ids[: len(ids) // 2], ids[:1].expand(len(ids) // 3)])
    batches = [lopsided, ids[:2]]
    if len(rows) > len(ids):
        batches += torch.arange(len(rows)).split(max(rows.largest_batch, experiment.size))
    return batches


def have_same_operands(first: Trial, second: Trial) -> bool:
    """Whether two trials have equal predictions and equal targets, whatever their shapes."""
    same_prediction = torch.equal(first.prediction.flatten(), second.prediction.flatten())
    return same_prediction and torch.equal(first.target.flatten(), second.target.flatten())


def _unchanged(prediction: Tensor, target: Tensor) -> Tensor:
    """The visitor for a trial at the model's own prediction."""
    return prediction.clone()


def _made_up(tap: Tap, scale: Scale, *, gentle: bool, amplitude: float = 1.0) -> Visitor:
    """The visitor for a trial at a random prediction on ``scale``, the same at each call.

    Args:
        gentle: Keep the residuals within the spread of the targets, for a step that skips or caps
            large losses.
        amplitude: Multiplies the residuals, or a classifier's logits.
    """

    def draw(prediction: Tensor, target: Tensor) -> Tensor:
        if isinstance(tap, ValueTap):
            # The user's own loss may be undefined for most numbers, as a logarithm is. It is
            # defined between the model's own predictions.
            return prediction.lerp(prediction.roll(1, 0), amplitude / 2)
        generator = torch.Generator().manual_seed(0)
        noise = torch.randn(prediction.shape, generator=generator, device="cpu").to(prediction)
        if scale != "value" or prediction.numel() != target.numel():
            return from_natural(amplitude * noise, scale)
        centre = target.detach().reshape(prediction.shape).to(prediction)
        return centre + amplitude * noise.sign() * _residual_sizes(centre, gentle)

    return draw


def _residual_sizes(target: Tensor, gentle: bool) -> Tensor:
    """A size for each entry's residual, spread evenly over several orders of magnitude.

    The sizes should lie on both sides of the corner of any Huber loss. That corner is likely to be
    near 1 or near the spread of the targets.
    """
    spread = float(target.std()) or 1.0
    smallest = min(spread, 1.0) / 100
    largest = spread if gentle else max(spread, 1.0) * 100
    low, high = torch.tensor([smallest, largest]).log10().tolist()
    return torch.logspace(low, high, target.numel()).to(target).reshape(target.shape)
