"""Trying the model's ``forward`` on a few training rows, as an ensemble will call it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_gen_est.base.devices import checked_on_cpu
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.intercept import Intercept
from torch_gen_est.base.nest import copy_to, tensors_in
from torch_gen_est.base.randomness import reseed
from torch_gen_est.ensemble.link import Link, find_link
from torch_gen_est.ensemble.members import Arguments, call_member
from torch_gen_est.ensemble.predicting import mean
from torch_gen_est.probe.experiment import Experiment, close
from torch_gen_est.probe.setbacks import quietly
from torch_gen_est.replica.copying import duplicate
from torch_gen_est.scoring.losses import Scale
from torch_gen_est.scoring.objective import Objective
from torch_gen_est.watch.live import LiveRun

_LATER = 1001  # This many epochs and steps are added, to see whether ``forward`` reads them.


@dataclass
class ForwardCall:
    """The best way that was found to call the model on an experiment's rows.

    Attributes:
        entry: The name of the submodule that is called; empty for the model itself.
        arguments, output: Those of the call. They are None if every attempt raised.
        error: What the first attempt raised, if it did.
        link: How the output is related to the prediction that the loss is given, if it is.
        verbatim: Whether an argument is a tensor of the batch, which the step uses just so.
    """

    entry: str = ""
    arguments: Arguments | None = None
    output: Any = None
    error: Exception | None = None
    link: Link | None = None
    verbatim: bool = False


def find_call(experiment: Experiment, objective: Objective | None, scale: Scale) -> ForwardCall:
    """Find how to call the model, or else the submodule that stands in for its ``forward``."""
    call = _try_entry(experiment, "", objective, scale)
    if call.arguments is None and isinstance(call.error, NotImplementedError):
        model = experiment.model.module
        trained = {id(parameter) for parameter in model.parameters() if parameter.requires_grad}
        for name, child in model.named_children():
            if trained <= set(map(id, child.parameters())):
                inner = _try_entry(experiment, name, objective, scale)
                return call if inner.arguments is None else inner
    return call


def try_ensemble(
    call: ForwardCall, experiment: Experiment, live: LiveRun, notices: Notices
) -> bool:
    """Build a member, call it and average, and warn of whatever keeps an ensemble from working.

    Returns whether members work only while they are attached to the training loop.
    """
    if call.arguments is None:
        notices.warn("ensemble call", _cannot_call(call.error))
        return False
    try:
        mean([call.output, call.output])
    except (TypeError, RuntimeError) as error:
        notices.warn("ensemble mean", f"The ensemble cannot average what forward returns. {error}")
    if call.link is None and (unused := _unused_weights(call, experiment)):
        notices.warn(
            "ensemble code",
            f"What forward returns does not depend on {', '.join(unused[:3])}. If it is an inner "
            "code, such as an encoder's, each member of the ensemble has a code of its own, and "
            "their mean is meaningless. Have forward return the final prediction, or use each of "
            "`ensemble.members` from end to end.",
        )
    alone, failure = _call_as_member(_new_member(live, experiment), call, experiment)
    # With a stand-in for the trainer, and later in the run, the member must give the same.
    member, runner, context = _new_member(live, experiment), live.runner, experiment.context
    runner.disarm(member)
    later = {name: count + _LATER for name, count in context.counters.items()}
    runner.show_counters(context._replace(counters=later))
    attached, failure_attached = _call_as_member(member, call, experiment)
    runner.show_counters(context)
    if failure and failure_attached:
        notices.warn("ensemble call", _cannot_call(failure))
    if failure_attached:
        return False
    pairs = zip(_dense(alone), _dense(attached), strict=False)
    if failure or (later and not all(close(*pair) for pair in pairs)):
        notices.warn(
            "ensemble trainer",
            "The model's forward reads the trainer, or the epoch or step from it. So the ensemble "
            "works in this process, but not once it is saved and loaded. To ship it, keep what "
            "forward reads in an attribute or a buffer of the module.",
        )
        return True
    return False


def _try_entry(
    experiment: Experiment, entry: str, objective: Objective | None, scale: Scale
) -> ForwardCall:
    """Call a module as the step does, and then on parts of the batch, until there is a link."""
    module = experiment.model.module.get_submodule(entry)
    calls: list[Arguments] = []

    def note_call(forward: Any, *args: Any, **kwargs: Any) -> Any:
        calls.append(copy_to((args, kwargs), experiment.model.device))
        return forward(*args, **kwargs)

    intercept, prediction = Intercept(module, "forward", note_call), None
    try:
        with _first_input(module) as in_step, suppress(Exception):
            if objective:
                prediction = experiment.read(objective.tap)[0]
            else:
                experiment.loss()
    finally:
        intercept.remove()
    batch, layout = experiment.batch(), experiment.layout
    fields = [layout.field(batch, index) for index in layout.tensor_fields()]
    guesses: list[tuple[Any, ...]] = [(field,) for field in fields] + [(batch,)]
    guesses += [tuple(fields[:count]) for count in range(2, len(fields) + 1)]

    best, first_error = None, None
    for arguments in [*calls, *((guess, {}) for guess in guesses)]:
        try:
            with _first_input(module) as in_forward, _scoring(experiment), torch.no_grad():
                output = call_member(module, *arguments)
        except Exception as error:
            first_error = first_error or error.with_traceback(None)
            continue
        call = ForwardCall(entry, arguments, output)
        call.verbatim = _share_a_tensor(in_step, in_forward) and _share_a_tensor(arguments, fields)
        with suppress(Exception):
            call.link = None if prediction is None else find_link(output, prediction, scale)
        if call.link:
            return call
        best = best or call
    return best or ForwardCall(entry, error=first_error)


@contextmanager
def _scoring(experiment: Experiment) -> Iterator[None]:
    """A context in which the experiment's model runs as it does on held-out rows."""
    model = experiment.model
    reseed(0, model.device)
    with (
        model.evaluating(experiment.evaluation.plain()),
        checked_on_cpu(model.device),
        model.runner.as_user(),
        model.runner.precision(),
    ):
        yield


@contextmanager
def _first_input(module: nn.Module) -> Iterator[list[Tensor]]:
    """Collect the tensors that enter the first layer with weights, of those that are called."""
    seen: list[Tensor] = []

    def note(_: nn.Module, args: Any) -> None:
        if not seen:
            seen.extend(tensor.detach().clone() for tensor in tensors_in(args))

    with ExitStack() as stack:
        for layer in module.modules():
            if next(layer.parameters(recurse=False), None) is not None:
                with suppress(RuntimeError):  # A scripted layer takes no hooks.
                    stack.enter_context(layer.register_forward_pre_hook(note))
        yield seen


def _share_a_tensor(first: Any, second: Any) -> bool:
    """Whether two nests have a dense tensor of the same shape and values."""
    ours, theirs = _dense(first), _dense(second)
    with suppress(RuntimeError):
        return any(a.shape == b.shape and a.equal(b.to(a)) for a in ours for b in theirs)
    return False


def _dense(nest: Any) -> list[Tensor]:
    return [t for t in tensors_in(nest) if t.layout == torch.strided and not t.is_nested]


def _unused_weights(call: ForwardCall, experiment: Experiment) -> list[str]:
    """Name the trained matrices that the output does not depend on."""
    assert call.arguments is not None
    model = experiment.model.module
    named = {n: p for n, p in model.named_parameters() if p.requires_grad and p.ndim > 1}
    for name in experiment.model.frozen.by_name():
        named.pop(name, None)
    with suppress(Exception), _scoring(experiment):
        output = call_member(model.get_submodule(call.entry), *call.arguments)
        totals = [tensor.sum() for tensor in tensors_in(output) if tensor.requires_grad]
        if not totals:  # Labels and detached outputs have no gradient that could tell.
            return []
        slopes = torch.autograd.grad(totals, list(named.values()), allow_unused=True)
        return [name for name, slope in zip(named, slopes, strict=True) if slope is None]
    return []


def _new_member(live: LiveRun, experiment: Experiment) -> nn.Module:
    """Copy the model as for an ensemble. The copy borrows the experiment's weights."""
    weights = dict(zip(map(id, live.parameters), experiment.model.parameters, strict=True))
    return duplicate(live.model, live.runner, live.runner.stand_in, weights)


def _call_as_member(
    member: nn.Module, call: ForwardCall, experiment: Experiment
) -> tuple[Any, Exception | None]:
    """Call a member as an ensemble does, and return its output or what it raised."""
    assert call.arguments is not None
    runner = experiment.model.runner
    reseed(0, runner.device, runner.generators)
    try:
        called = member.eval().get_submodule(call.entry)
        with quietly(), runner.as_user(), runner.precision(), torch.no_grad():
            return call_member(called, *call.arguments), None
    except Exception as error:
        return None, error.with_traceback(None)


def _cannot_call(error: Exception | None) -> str:
    if isinstance(error, NotImplementedError):
        problem = "The module has no forward, so its ensemble cannot be called"
    else:
        problem = (
            f"The module's forward failed on training rows ({type(error).__name__}: {error}), so "
            "its ensemble may not work"
        )
    return (
        f"{problem}. Give it a forward that takes a batch's inputs and returns the prediction, or "
        "call your own methods on each of `ensemble.members`."
    )
