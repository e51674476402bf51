"""Making the fold copies an ensemble: their own starts, and the module that holds them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn

from torch_gen_est.base.blame import UsersCode
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.randomness import reseed
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.engine.history import History
from torch_gen_est.ensemble.lineage import Lineage
from torch_gen_est.ensemble.module import Ensemble, assemble
from torch_gen_est.ensemble.parts import calibration_of, members_with
from torch_gen_est.ensemble.starts import looks_trained, redraw_copy
from torch_gen_est.folds.method import Folds
from torch_gen_est.replica.copying import duplicate
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.watch.live import LiveRun

_SEED = 0x5EED_F01D  # It must be no user's seed, or a copy would draw the model's weights again.
_FUNCTION = UsersCode("the ensemble= function", "have it set the weights of the module it is given")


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
    optimized -= {id(live.parameters[index]) for index in live.frozen.untrained()}
    trainable = {name: p for name, p in live.model.named_parameters() if id(p) in optimized}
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


def build(
    parts: dict[str, Any], frozen: list[str], history: History, best: bool, live: LiveRun
) -> Ensemble:
    """The ensemble of the best step or the last, on the device where the user's model now is.

    Args:
        frozen: The names of the parameters that the members share, if they are equal in all.
    """
    estimate = history.best if best else history.latest
    weights = [history.best_weights, *(history.best_copies or ())] if best else parts["weights"]

    def shared(value: object) -> object | None:
        """A member shares with the model what a fold copy may not copy."""
        return None if live.runner.stand_in(value) is None else value

    with live.runner.isolated():
        new_member = partial(duplicate, live.model, live.runner, shared)
        model, *copies = members_with(weights, frozen, live.model, new_member)
    calibration = calibration_of(parts, vars(estimate) if estimate else None, best)
    return assemble(Ensemble, model, copies, calibration, Lineage.of(parts), live.model)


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
