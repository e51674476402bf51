"""The user's step as a function of tensors, which can be run under ``vmap``, and traced."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, Literal, NoReturn

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torchmetrics import Metric

from torch_gen_est.base.nest import tensors_in
from torch_gen_est.base.randomness import RandomState
from torch_gen_est.base.restoring import keeping_attributes
from torch_gen_est.replica.inert import Sink
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.rows.batches import Layout
from torch_gen_est.tape import StepContext
from torch_gen_est.tracing.fidelity import PaddingFix, same_computation
from torch_gen_est.tracing.program import Program
from torch_gen_est.tracing.trace import Trace, UntraceableError

# Runs the template on a batch of so many rows.
Function = Callable[[Any, int, StepContext], Sequence[Tensor]]
# Whether the lanes under ``vmap`` share their random draws. None stands for no ``vmap`` at all.
Randomness = Literal["same", "different"] | None


class UnstackableError(Exception):
    """The step is no function of the model's tensors and the batch's. The message says why."""


class Functional:
    """Runs ``function`` on *inputs*: a model's parameters, its buffers, and a batch's fields.

    Under ``vmap`` each input has a further dimension in front, with one *lane* for each model.

    Args:
        template: The copy that ``function`` runs. The inputs take the place of its own tensors.
        gradients: Whether to differentiate the function's first result in the parameters too.
        shared: The positions of the parameters that are one frozen tensor, repeated over the lanes.
            They are not mapped, so that their layer is one large product, and get no gradient.
    """

    def __init__(
        self,
        template: ModelCopy,
        layout: Layout,
        function: Function,
        gradients: bool,
        shared: Collection[int] = (),
    ) -> None:
        self.shared = shared
        self._template, self._layout = template, layout
        self._function, self._gradients = function, gradients
        self._caller = _Caller(template.module)
        places = {id(tensor): place for place, tensor in enumerate(template.tensors())}
        self._weight_count, self._tensor_count = len(template.parameters), len(places)
        # Each layer is listed once, as torch fails to restore one that it meets under two names.
        self._places = {
            name: places[id(tensor)]
            for prefix, layer in self._caller.named_modules()
            for named in (layer.named_parameters, layer.named_buffers)
            for name, tensor in named(prefix, recurse=False, remove_duplicate=False)
            if id(tensor) in places
        }
        self._metrics = [module for module in template.modules if isinstance(module, Metric)]

    @classmethod
    def of_training(
        cls, template: ModelCopy, layout: Layout, shared: Collection[int] = ()
    ) -> "Functional":
        """The training step, which gives its loss and then each parameter's gradient."""

        def loss(batch: Any, size: int, context: StepContext) -> list[Tensor]:
            found = template.loss(batch, context)
            if found is None:
                raise UnstackableError("the step returns no loss for some rows")
            return [found.sum() if found.ndim else found]

        return cls(template, layout, loss, gradients=True, shared=shared)

    def evaluate(
        self,
        inputs: Sequence[Tensor],
        context: StepContext,
        randomness: Randomness = None,
        loss_weight: float = 1.0,
    ) -> list[Any]:
        """Run the user's Python. Returns the results, and then each gradient or None.

        The step may change the buffers and the fields in place.
        """
        trainable = context.trainable if self._gradients else []
        trainable = [on and index not in self.shared for index, on in enumerate(trainable)]
        self._template.enter(context)

        def one_lane(given: list[Tensor]) -> list[Tensor]:
            if randomness:
                given = [inputs[i][0] if i in self.shared else t for i, t in enumerate(given)]
            return self._run(given[: self._tensor_count], given[self._tensor_count :], context)

        with (
            self._without_stored_tensors(),
            self._without_metrics(),
            torch.set_grad_enabled(self._gradients),
        ):
            given = list(inputs)
            for index, is_trainable in enumerate(trainable):
                given[index] = given[index].detach().requires_grad_(is_trainable)
            with PaddingFix() if randomness else nullcontext():
                function = vmap(one_lane, randomness=randomness) if randomness else one_lane
                results: list[Any] = function(given)
            if self._gradients:
                loss, leaves = (
                    results[0],
                    [t for t, on in zip(given, trainable, strict=False) if on],
                )
                weights = torch.full(loss.shape, loss_weight, dtype=loss.dtype, device=loss.device)
                found = iter(torch.autograd.grad(loss, leaves, weights, allow_unused=True))
                results += [next(found) if is_trainable else None for is_trainable in trainable]
        return [result if result is None else result.detach() for result in results]

    def record(
        self,
        inputs: Sequence[Tensor],
        context: StepContext,
        randomness: Randomness = None,
        loss_weight: float = 1.0,
    ) -> Program:
        """A trace of :meth:`evaluate`. Recording it changes no input and no random generator.

        Raises ``UntraceableError`` unless a replay gives what the recorded run gave.
        """
        runner, weights = self._template.runner, self._weight_count
        recorded, replayed = self.scratch(inputs), self.scratch(inputs)
        self._template.enter(context)  # Taking on attributes is no part of the step.
        state = RandomState(runner.device, runner.generators)
        with state:
            with Trace(recorded, weights, self._tensor_count) as trace:
                results = self.evaluate(recorded, context, randomness, loss_weight)
            if state.others_have_moved():  # A trace would freeze the draw, and any branch on it.
                raise UntraceableError("the step draws from a generator other than torch's own")
            program = trace.compile(results, random=state.has_moved())
            state.restore()
            again = program.run(replayed)
        buffers = slice(weights, self._tensor_count)
        if not same_computation(again + replayed[buffers], results + recorded[buffers], fused=True):
            raise UntraceableError("a trace of the step does not give the step's numbers")
        return program

    def scratch(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """The inputs, with copies of those that a step may change: the buffers and the fields."""
        count = self._weight_count
        return [*inputs[:count], *(_same_layout_copy(tensor) for tensor in inputs[count:])]

    def _run(self, tensors: list[Tensor], fields: list[Tensor], context: StepContext) -> list[Any]:
        """Run the function with these tensors in place of the template's own."""
        buffers = tensors[self._weight_count :]

        def call() -> list[Tensor]:
            batch = self._layout.join(fields, _Unreadable())
            results = list(self._function(batch, len(fields[0]), context))
            pairs = zip(self._template.module.buffers(), buffers, strict=False)
            if any(now is not given for now, given in pairs):
                raise UnstackableError("the step replaces a buffer")
            return results

        named = {name: tensors[place] for name, place in self._places.items()}
        return functional_call(self._caller, named, (call,), tie_weights=False)

    @contextmanager
    def _without_metrics(self) -> Iterator[None]:
        """Switch metrics off. They only feed the log, and their checks would defeat ``vmap``."""
        with keeping_attributes(self._metrics):
            for metric in self._metrics:
                vars(metric).update(forward=Sink(), update=Sink(), compute=Sink())
            yield

    @contextmanager
    def _without_stored_tensors(self) -> Iterator[None]:
        """Undo what the step stores in attributes. A tensor there would belong to all lanes."""
        modules = self._template.modules
        with keeping_attributes(modules) as attributes_before:
            yield
            stored = [
                value
                for module, before in zip(modules, attributes_before, strict=True)
                for name, value in vars(module).items()
                if value is not before.get(name)
            ]
        if any(tensor.numel() > 1 for tensor in tensors_in(stored)):
            raise UnstackableError("the step keeps tensors in the module's attributes")


def _same_layout_copy(tensor: Tensor) -> Tensor:
    """A copy with the same strides. One model's tensor that is repeated over lanes stays so."""
    if tensor.ndim and len(tensor) > 1 and tensor.stride(0) == 0:
        return tensor[0].clone().expand_as(tensor)
    return tensor.clone()


class _Caller(nn.Module):
    """Lets ``functional_call`` run any function while ``module`` has other weights."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, function: Callable[[], Any]) -> Any:
        return function()


class _Unreadable:
    """Stands for a row's name or other object, which is no input and so must not be read."""

    def _refuse(self, *_: object) -> NoReturn:
        raise UnstackableError("the step reads a part of the batch that is not a tensor")

    __eq__ = __hash__ = __bool__ = __str__ = __format__ = __getattr__ = _refuse
