"""Making the fold copies an ensemble: their own starts, and what a checkpoint must hold for it."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_gen_est.base.blame import UsersCode
from torch_gen_est.base.devices import CPU, checked_on_cpu
from torch_gen_est.base.intercept import Intercept
from torch_gen_est.base.nest import copy_to
from torch_gen_est.base.randomness import reseed
from torch_gen_est.engine.estimates import Estimates
from torch_gen_est.engine.history import History
from torch_gen_est.engine.options import Options
from torch_gen_est.engine.results import NO_PREDICTIONS
from torch_gen_est.ensemble.link import Link, find_link
from torch_gen_est.ensemble.module import Calibration, Ensemble
from torch_gen_est.ensemble.starts import looks_trained, redraw
from torch_gen_est.folds.method import Folds
from torch_gen_est.method import Run
from torch_gen_est.probe.detect.verify import MISFITS
from torch_gen_est.probe.experiment import Experiment
from torch_gen_est.replica.context import StepContext
from torch_gen_est.replica.model_copy import duplicate
from torch_gen_est.replica.step import TrainingStep
from torch_gen_est.rows.protocol import as_ids
from torch_gen_est.scoring.losses import RowLoss

_SEED = 0x5EED_F01D  # No user's, or a copy would draw the model's own weights again.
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


def check_wanted(options: Options) -> None:
    if not options.ensemble:
        raise RuntimeError("There is no ensemble unless you train with ensemble=True.")


def start_apart(run: Run, folds: Folds, how: Callable[[Any], object] | bool, trained: bool) -> None:
    """Give each copy initial weights of its own. Frozen layers keep theirs."""
    training = run.training
    stepped = {id(p) for group in training.optimizer.param_groups for p in group["params"]}
    own = {
        n: p for n, p in training.model.named_parameters() if p.requires_grad and id(p) in stepped
    }
    if not callable(how) and (found := run.ranks.gather(looks_trained(own))[0] or trained):
        names = f" ({', '.join(found[:3])})" if isinstance(found, list) else ""
        run.notices.warn(
            "trained start",
            f"Some weights look trained{names}, so the ensemble's copies start from your model's "
            "weights, and will differ less. To choose what is drawn anew, pass a function: "
            "ensemble=lambda copy: copy.head.reset_parameters().",
        )
        return
    for fold, member in folds.copies.members.items():
        module = member.model.module
        if not callable(how):
            redraw(module, own, _SEED + fold)
            continue
        frozen = [(p, p.detach().clone()) for p in member.model.parameters if not p.requires_grad]
        reseed(_SEED + fold, training.device)
        with training.as_user(), torch.no_grad(), _FUNCTION:
            if type(made := how(module)) is type(module) and made is not module:
                module.load_state_dict(made.state_dict())  # type: ignore[attr-defined]
            if any(
                a is not b
                for a, b in zip(module.parameters(), member.model.parameters, strict=True)
            ):
                raise ValueError("it replaced a layer, instead of changing its weights in place")
            for parameter, value in frozen:
                parameter.copy_(value)


def parts(run: Run, folds: Folds, estimates: Estimates, context: StepContext) -> dict[str, Any]:
    """Plain data, from which :func:`build` needs only the history and a model."""
    found: dict[str, Any] = {"weights": [estimates.weights(), *folds.weights()]}
    objective, groups, target = run.scorer.objective, run.intake.groups, estimates.target
    if objective is None or target is None:
        return {**found, "reason": NO_PREDICTIONS}
    if objective.loss.scale == "value" and not _aims_at(
        objective.loss, target, run.training.device
    ):
        return {**found, "reason": _OTHER_UNITS}
    estimates.load_deployed()
    if (link := _link(run, context)) is None:
        return {**found, "reason": _NO_LINK}
    return {
        **found,
        "fold": as_ids(folds.assignment(context)),
        "counts": run.intake.counts.weights(),
        "groups": as_ids(groups.keys) if groups else None,
        "target": target,
        "scale": objective.loss.scale,
        "link": list(link),
    }


def build(found: dict[str, Any], history: History, best: bool, training: TrainingStep) -> Ensemble:
    """For the best step or the last, on the device where the user's model now is."""
    estimate = history.best if best else history.latest
    weights = [history.best_weights, *(history.best_copies or ())] if best else found["weights"]
    with training.isolated():
        members = [_member(training, state) for state in weights]
    if estimate is None or estimate.predictions is None or "reason" in found:
        return Ensemble(members[0], members[1:], found.get("reason", NO_PREDICTIONS))
    found = copy_to({name: value for name, value in found.items() if name != "weights"}, CPU)
    counts = found["counts"][: len(estimate.losses)] * ~estimate.losses.isnan()
    groups = found["groups"]
    ids = torch.repeat_interleave(counts)
    rows = found["fold"][ids], estimate.predictions[ids], found["target"][ids]
    link, groups = Link(*found["link"]), None if groups is None else groups[ids]
    return Ensemble(members[0], members[1:], Calibration(*rows, found["scale"], link, groups))


def _member(training: TrainingStep, state: Any) -> nn.Module:
    """An ordinary copy of the model, with no tie to its Trainer."""
    member = duplicate(training, partial(_shared, training))
    member.load_state_dict(state)
    member.zero_grad()
    return member


def _shared(training: TrainingStep, value: object) -> object | None:
    return None if training.stand_in(value) is None else value


@torch.no_grad()
def _aims_at(loss: RowLoss, target: Tensor, device: torch.device) -> bool:
    """Whether the target itself is the best prediction, so that a residual means something."""
    target = target[:64].to(device)
    exact = target if target.is_floating_point() else target.float()
    nudge = (exact.nan_to_num().std(correction=0) / 10).clamp(min=1e-3)
    with suppress(*MISFITS), checked_on_cpu(device):
        below, at, above = (loss(exact + sign * nudge, target) for sign in (-1, 0, 1))
        return not bool((torch.minimum(below, above) < at).float().mean() > 0.1)
    return True  # The two differ in shape, which calibrating will check.


def _link(run: Run, context: StepContext) -> Link | None:
    """Calls the model as the step does, or else on each part of a batch, and on the whole."""
    scratch, objective, calls = run.scratch, run.objective, []

    def note(forward: Any, *args: Any, **kwargs: Any) -> Any:
        calls.append((copy_to(args, run.training.device), kwargs))
        return forward(*args, **kwargs)

    experiment, intercept = (
        Experiment(scratch, run.rows, context),
        Intercept(scratch.module, "forward", note),
    )
    try:
        prediction = experiment.read(objective.tap)[0]
    finally:
        intercept.remove()
    batch, layout = experiment.batch(), experiment.layout
    given = [*(layout.field(batch, index) for index in layout.tensor_fields()), batch]
    for args, kwargs in [*calls, *(((part,), {}) for part in given)]:
        reseed(0, run.training.device)
        with (
            suppress(Exception),
            scratch.evaluating(),
            checked_on_cpu(run.training.device),
            torch.no_grad(),
        ):
            with run.training.as_user(), run.training.precision():
                output = scratch.module(*args, **kwargs)
            if link := find_link(output, prediction, objective.loss.scale):
                return link
    return None
