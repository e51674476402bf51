"""Trying the step and ``forward`` on training rows, to learn how an ensemble can use them."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base import private
from torch_gen_est.base.devices import is_close
from torch_gen_est.base.errors import UsersCode, UsersCodeError
from torch_gen_est.base.nest import map_tensors, tensors_in
from torch_gen_est.ensemble.link import Link, find_link
from torch_gen_est.ensemble.members import Arguments, call_member, members_with
from torch_gen_est.step.lending import Context, Values
from torch_gen_est.step.losses import Scale
from torch_gen_est.step.scoring import Scorer
from torch_gen_est.step.taps import Output, Run, layers_of

_FORWARD = UsersCode("calling forward on training rows", "make it work without the trainer")
_LATER = 1001  # This many epochs and steps are added, to see whether ``forward`` reads them.


class ForwardCall(NamedTuple):
    """A way to call the model on some training rows, and what it gave.

    Attributes:
        entry: The name of the submodule that is called; empty for the model itself.
        link: How the output is related to the step's prediction, if it is.
        verbatim: Whether the call is known to take a tensor of the batch as it is.
    """

    entry: str
    arguments: Arguments
    output: Any
    link: Link | None
    verbatim: bool


def find_call(scorer: Scorer, values: Values, context: Context, scale: Scale) -> ForwardCall | str:
    """Find how to call the model, or else say what went wrong.

    ``forward`` is given what the step gives it or the first submodule with weights, or else the
    batch's first tensor. A model without a ``forward`` is called like the one submodule that holds
    all its trained weights.
    """
    runner, model, tap = scorer.runner, scorer.runner.model, scorer.profile.tap
    moved = {id(p) for i, p in enumerate(runner.parameters) if i in scorer.weights.moved}
    trained = {id(p) for p in model.parameters() if p.requires_grad} & moved
    owned = {
        name: set(map(id, child.parameters()))
        for name, child in [("", model), *model.named_children()]
    }
    calls: dict[str, Arguments] = {}

    def note(name: str, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        calls.setdefault(name, map_tensors(lambda t: t.detach().clone(), (args, kwargs)))
        return forward(*args, **kwargs)

    batch = batch_of(scorer, scorer.rows.sample(scorer.rows.largest_batch))
    fields = [tensor.clone() for tensor in tensors_in(batch)]
    with scorer.lent(values, context), torch.set_grad_enabled(scorer.profile.differentiates):
        for name in filter(owned.get, owned):
            layer = model.get_submodule(name)
            vars(layer)["forward"] = partial(note, name, layer.forward)
        run = Run(runner, batch, layers_of(tap))
    operands = run.at(tap) if tap else None

    errors: list[UsersCodeError] = []

    def attempt(entry: str, arguments: Arguments) -> ForwardCall | None:
        try:
            with scorer.lent(values, context):
                output = _call(model, entry, arguments, scorer)
        except UsersCodeError as error:
            errors.append(error)
            return None
        link = find_link(output, operands.prediction, scale) if operands else None
        is_like_the_step = scorer.rows.stored and (entry in calls or link is not None)
        verbatim = is_like_the_step and _shares_a_tensor(calls.get(entry, arguments), fields)
        return ForwardCall(entry, arguments, output, link, verbatim)

    first_call = list(calls.values())[:1]
    tried = [attempt("", arguments) for arguments in [*first_call, (fields[:1], {})]]
    has_no_forward = any(isinstance(error.__cause__, NotImplementedError) for error in errors)
    if has_no_forward:
        tried += [attempt(name, calls[name]) for name in calls if trained <= owned[name]]
    found = [call for call in tried if call]
    if found:
        return next((call for call in found if call.link), found[0])
    return "the module has no forward" if has_no_forward else errors[0].causes[0].problem


def fault_of_copy(scorer: Scorer, context: Context, call: ForwardCall) -> str | None:
    """Say why a deep copy with other weights does not give what the model gives with them."""
    runner, other = scorer.runner, disturbed(scorer)
    try:
        [member] = members_with(scorer.weights.state_dicts([other]), [], runner.model)
        found = _call(member, call.entry, call.arguments, scorer)
        later = runner.context({name: count + _LATER for name, count in context.counters.items()})
        with scorer.lent(other, later):
            expected = _call(runner.model, call.entry, call.arguments, scorer)
    except UsersCodeError as error:
        return "{}. Remedy: {}".format(*error.causes[0])
    if all(map(is_close, tensors_in(found), tensors_in(expected))):
        return None
    return (
        "a copy.deepcopy of the model gives other outputs than the model does with the same "
        "weights. Remedy: have forward reach its layers through self, not through a closure, and "
        "keep what it reads from the trainer, such as the epoch, in a buffer"
    )


def counted_targets(scorer: Scorer, lanes: list[Values], context: Context, ids: Tensor) -> Tensor:
    """Say of each entry of these rows' predictions whether the step's loss has a gradient in it.

    A masked target has none under any of the ``lanes``. Where no gradient can be had, as for a
    prediction that was detached, every entry counts.
    """
    tap, slopes = scorer.profile.tap, []
    assert tap is not None
    for values in lanes:
        batch = batch_of(scorer, ids)
        with scorer.lent(values, context, gradients=True), torch.enable_grad():
            run = Run(scorer.runner, batch, layers_of(tap))
            operands = run.at(tap)
            assert operands is not None
            source, slope = operands.prediction, None
            if isinstance(tap, Output):  # The tap's reshaped view is not on the way to the loss.
                source = run.outputs[tap._replace(target=())]
            if run.loss is not None and run.loss.requires_grad and source.requires_grad:
                with suppress(RuntimeError):  # A manual step has freed its graph.
                    [slope] = torch.autograd.grad(run.loss.sum(), source, allow_unused=True)
        slope = torch.ones_like(source) if slope is None else slope
        slopes.append(slope.reshape(operands.prediction.shape)[: len(ids)].cpu() != 0)
    return torch.stack(slopes).any(0)


def disturbed(scorer: Scorer) -> Values:
    """Return the initial values, with noise on the parameters that train."""
    values, generator = scorer.weights.copy_of(scorer.weights.first), torch.Generator()
    for position in scorer.weights.moved:
        weight = values[position]
        if position < len(scorer.runner.parameters) and weight.is_floating_point():
            noise = torch.randn(weight.shape, generator=generator, device="cpu").to(weight)
            weight += noise * (weight.abs().mean() + 0.01)
    return values


def batch_of(scorer: Scorer, ids: Tensor) -> Any:
    """Build the batch of these rows, repeated up to the user's batch size."""
    size = scorer.rows.largest_batch
    filled = ids.repeat(-(-size // len(ids)))[:size]
    return scorer.rows.batch(filled, evaluate=True)


def _call(model: torch.nn.Module, entry: str, arguments: Arguments, scorer: Scorer) -> Any:
    """Call a copy or the lent model as an ensemble does, always from the same random state."""
    for layer in model.modules():
        layer.training = False
    with scorer.runner.isolated(), private.eagerly(), torch.no_grad(), _FORWARD:
        return call_member(model.get_submodule(entry), *arguments)


def _shares_a_tensor(arguments: Arguments, fields: list[Tensor]) -> bool:
    dense = [tensor for tensor in tensors_in(arguments) if tensor.layout == torch.strided]
    return any(a.shape == b.shape and a.equal(b.to(a)) for a in dense for b in fields)
