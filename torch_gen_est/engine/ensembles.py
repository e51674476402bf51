"""Making the fold copies an ensemble: their own starts, and what a checkpoint must hold for it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torch_gen_est.base import limits
from torch_gen_est.base.blame import UsersCode
from torch_gen_est.base.devices import CPU, checked_on_cpu
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.intercept import Intercept
from torch_gen_est.base.nest import copy_to
from torch_gen_est.base.randomness import reseed
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.engine.history import History
from torch_gen_est.engine.out_of_sample import NO_PREDICTIONS
from torch_gen_est.ensemble.link import Link, find_link
from torch_gen_est.ensemble.module import Calibration, Ensemble
from torch_gen_est.ensemble.starts import looks_trained, redraw_copy
from torch_gen_est.folds.method import Folds
from torch_gen_est.probe.detect.verify import MISFITS
from torch_gen_est.probe.experiment import Experiment
from torch_gen_est.replica.copying import Memo, duplicate
from torch_gen_est.replica.frozen import interchangeable
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.protocol import as_ids
from torch_gen_est.scoring.losses import RowLoss
from torch_gen_est.scoring.objective import Objective
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import StepContext
from torch_gen_est.watch.live import LiveRun, Mirror

_SEED = 0x5EED_F01D  # It must be no user's seed, or a copy would draw the model's weights again.
_FUNCTION = UsersCode("the ensemble= function", "have it set the weights of the module it is given")
_NO_LINK = (
    "What the model's forward returns is not the prediction that the training step gives its "
    "loss, so the held-out errors say nothing about it. Give the module a forward that returns "
    "that prediction, as one tensor."
)
_OTHER_UNITS = (
    "The loss is not lowest where the prediction equals the target (a log-rate and a count, say), "
    "so their difference gives no interval. Have forward return the target's own units, and pass "
    "those to the loss: for a Poisson loss, with log_input=False."
)


def draw_own_starts(
    folds: Folds,
    live: LiveRun,
    how: Callable[[Any], object] | bool,
    trained_before: bool,
    set_from_data: Callable[[list[str]], list[str]],
    ranks: Ranks,
    notices: Notices,
) -> None:
    """Give each copy initial weights of its own. Frozen layers keep theirs.

    Args:
        how: The user's ``ensemble=``.
        set_from_data: Names those of the given weights that a shuffle would harm.
    """
    if callable(how):
        for fold, member in folds.copies.members.items():
            with member.model.writable():
                _start_with(how, member.model, _SEED + fold)
        return
    optimized = {id(p) for group in live.optimizer.param_groups for p in group["params"]}
    named = live.model.named_parameters()
    trainable = {name: p for name, p in named if p.requires_grad and id(p) in optimized}
    trained = ranks.gather(looks_trained(trainable))[0]
    if trained or trained_before:
        names = f" ({', '.join(trained[:3])})" if trained else ""
        notices.warn(
            "trained start",
            f"Some weights look trained{names}, so the ensemble's copies start from your model's "
            "weights, and will differ less. To choose what is drawn anew, pass a function: "
            "ensemble=lambda copy: copy.head.reset_parameters().",
        )
        return
    matrices = [name for name, weight in trainable.items() if weight.ndim > 1]
    kept = ranks.gather(set_from_data(matrices))[0]
    if kept:
        notices.warn(
            "informed start",
            f"Some weights look set from data ({', '.join(kept[:3])}): shuffled, they act quite "
            "differently on your rows. The ensemble's copies keep them, and will differ less. If "
            "they were fitted to these rows' targets, the estimate is too low. To choose what is "
            "drawn anew, pass a function: ensemble=lambda copy: copy.head.reset_parameters().",
        )
    for fold, member in folds.copies.members.items():
        redraw_copy(member.model, trainable.keys() - kept, _SEED + fold)


def calibration_parts(
    model: Mirror,
    data: Intake,
    profile: StepProfile,
    fold_of: list[int],
    target: Tensor | None,
    context: StepContext,
) -> dict[str, Any]:
    """The plain data that intervals and sets need, or else the ``"reason"`` why there are none."""
    objective = profile.objective
    if objective is None or target is None:
        return {"reason": NO_PREDICTIONS}
    if objective.loss.scale == "value" and not _aims_at(objective.loss, target, model.device):
        return {"reason": _OTHER_UNITS}
    link = _find_link(Experiment.under(profile, model, data.rows, context), objective)
    if link is None:
        return {"reason": _NO_LINK}
    return {
        "fold": as_ids(fold_of),
        "counts": data.counts.weights(),
        "groups": as_ids(data.groups.keys) if data.groups else None,
        "target": target,
        "scale": objective.loss.scale,
        "link": list(link),
    }


def build(
    parts: dict[str, Any], frozen: list[str], history: History, best: bool, live: LiveRun
) -> Ensemble:
    """The ensemble of the best step or the last, on the device where the user's model now is.

    Args:
        frozen: The names of the parameters that the members share, if they are equal in all.
    """
    estimate = history.best if best else history.latest
    weights = [history.best_weights, *(history.best_copies or ())] if best else parts["weights"]
    with live.runner.isolated():
        model = _member(live, weights[0], {})
        common = {
            id(live.model.get_parameter(name)): model.get_parameter(name)
            for name in frozen
            if _is_equal_in_all(name, weights)
        }
        copies = [_member(live, state, common) for state in weights[1:]]
    if estimate is None or estimate.predictions is None or "reason" in parts:
        return Ensemble(model, copies, parts.get("reason", NO_PREDICTIONS))
    rows = copy_to({name: value for name, value in parts.items() if name != "weights"}, CPU)
    # Each row calibrates as often as the data set holds it, and not at all without a label.
    ids = torch.repeat_interleave(rows["counts"][: len(estimate.losses)] * ~estimate.losses.isnan())
    calibration = Calibration(
        fold=rows["fold"][ids],
        prediction=estimate.predictions[ids],
        target=rows["target"][ids],
        scale=rows["scale"],
        link=Link(*rows["link"]),
        groups=None if rows["groups"] is None else rows["groups"][ids],
    )
    return Ensemble(model, copies, calibration)


@torch.no_grad()
def _start_with(function: Callable[[Any], object], model: ModelCopy, seed: int) -> None:
    """Let the user's function set a copy's weights, in place or by returning a new model."""
    module = model.module
    frozen = [(p, p.detach().clone()) for p in model.parameters if not p.requires_grad]
    reseed(seed, model.device)
    with model.runner.as_user(), _FUNCTION:
        made = function(module)
        if isinstance(made, nn.Module) and type(made) is type(module) and made is not module:
            module.load_state_dict(made.state_dict())
        if any(
            now is not old for now, old in zip(module.parameters(), model.parameters, strict=True)
        ):
            raise ValueError("it replaced a layer, instead of changing its weights in place")
    for parameter, value in frozen:
        parameter.copy_(value)


def _is_equal_in_all(name: str, states: list[Any]) -> bool:
    first, *others = (state.get(name) for state in states)
    return first is not None and all(interchangeable(first, t.to(first.device)) for t in others)


def _member(live: LiveRun, state: Any, common: Memo) -> nn.Module:
    """An ordinary copy of the model with these weights. It shares what a fold copy may not copy."""

    def shared(value: object) -> object | None:
        return None if live.runner.stand_in(value) is None else value

    member = duplicate(live.model, live.runner, shared, common)
    member.load_state_dict(state)
    member.zero_grad()
    return member


@torch.no_grad()
def _aims_at(loss: RowLoss, target: Tensor, device: torch.device) -> bool:
    """Whether the target itself is the best prediction, so that a residual means something."""
    target = target[: limits.NUDGED_ROWS].to(device)
    exact = target if target.is_floating_point() else target.float()
    deviation = exact.nan_to_num().std(correction=0)
    nudge = (deviation / limits.NUDGES_PER_DEVIATION).clamp(min=limits.LEAST_NUDGE)
    with suppress(*MISFITS), checked_on_cpu(device):
        below, at, above = (loss(exact + sign * nudge, target) for sign in (-1, 0, 1))
        improved = (torch.minimum(below, above) < at).float().mean()
        return not bool(improved > limits.MOST_IMPROVED_BY_NUDGE)
    return True  # Prediction and target differ in shape, which calibrating will check.


def _find_link(experiment: Experiment, objective: Objective) -> Link | None:
    """How the output of ``forward`` is related to the prediction that the loss is given.

    The model is called as the step calls it, then on each field of a batch, and then on the whole.
    """
    model, calls = experiment.model, []

    def note_call(forward: Any, *args: Any, **kwargs: Any) -> Any:
        calls.append((copy_to(args, model.device), kwargs))
        return forward(*args, **kwargs)

    intercept = Intercept(model.module, "forward", note_call)
    try:
        prediction = experiment.read(objective.tap)[0]
    finally:
        intercept.remove()
    batch, layout = experiment.batch(), experiment.layout
    inputs = [*(layout.field(batch, index) for index in layout.tensor_fields()), batch]
    for args, kwargs in [*calls, *(((given,), {}) for given in inputs)]:
        reseed(0, model.device)
        with (
            suppress(Exception),
            model.evaluating(experiment.evaluation.plain()),
            checked_on_cpu(model.device),
            torch.no_grad(),
        ):
            with model.runner.as_user(), model.runner.precision():
                output = model.module(*args, **kwargs)
            if link := find_link(output, prediction, objective.loss.scale):
                return link
    return None
