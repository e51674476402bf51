"""The user's step, run once over the stacked weights of several copies."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, Literal, NoReturn

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.func import functional_call, vmap
from torchmetrics import Metric

from torch_gen_est.base import limits
from torch_gen_est.base.nest import tensors_in
from torch_gen_est.base.randomness import RandomState, TorchState, reseed, reseed_torch
from torch_gen_est.folds.stacked.fidelity import PaddingFix, agree
from torch_gen_est.folds.stacked.signature import Signature
from torch_gen_est.folds.stacked.trace import Program, Trace
from torch_gen_est.replica.evaluation import without_dropout
from torch_gen_est.replica.inert import Sink, StandIn
from torch_gen_est.replica.model_copy import ModelCopy, keeping_attributes
from torch_gen_est.rows.protocol import Rows, as_ids
from torch_gen_est.tape import StepContext

# Runs the template on a batch of so many rows.
Function = Callable[[Any, int, StepContext], Sequence[Tensor]]
Randomness = Literal["same", "different"]  # Whether the lanes share their random draws.
_SPOT_CHECK_INTERVAL = 128


class UnstackableError(Exception):
    """The copies cannot be stacked. The message says why."""


class StackedCall:
    """Maps a function over the lanes with ``vmap``, and replays a trace of that while it is true.

    Args:
        template: The copy that ``function`` runs. Each lane's weights are put into it.
        gradients: Whether to differentiate the function's first result in the parameters too.

    Attributes:
        traced: False once the step has changed too often to be worth tracing.
        context: The context that was last given to :meth:`refresh`.
    """

    def __init__(
        self,
        template: ModelCopy,
        rows: Rows,
        required_batch_size: int,
        function: Function,
        gradients: bool,
    ) -> None:
        self._template, self._runner, self._rows = template, template.runner, rows
        self._function, self._gradients = function, gradients
        self._required_batch_size = required_batch_size
        self.traced = True
        self.context: Any = None
        self._caller = _Caller(template.module)
        places = {id(tensor): place for place, tensor in enumerate(template.tensors())}
        self._tensor_count = len(places)
        # Each layer is listed once, as torch fails to restore one that it meets under two names.
        self._places = {
            name: places[id(tensor)]
            for prefix, layer in self._caller.named_modules()
            for named in (layer.named_parameters, layer.named_buffers)
            for name, tensor in named(prefix, recurse=False, remove_duplicate=False)
            if id(tensor) in places
        }
        self._metrics = [module for module in template.modules if isinstance(module, Metric)]
        self._programs: dict[Hashable, Program] = {}
        self._vmap_checked = not gradients
        self._signature: Signature | None = None
        self._signed_fields: list[Tensor] = []
        self._signed_state: tuple[Any, ...] = ()
        self._predictable: bool | None = None  # Whether the step reads only what we see being set.
        self._reads_epoch = self._changed_unseen = False
        self._calls = self._changes = 0

    def refresh(self, context: StepContext) -> None:
        """Drop the traces if they have gone stale. Call it for each new context.

        A trace is stale if the step's :class:`Signature` or the set of trainable parameters has
        changed. A signature costs a run of the step. While nothing that the step reads has been
        seen to change, it is taken only at calls 1, 2, 4, ... and at every 128th.
        """
        self.context = context
        self._calls += 1
        quiet = bool(self._predictable) and self._signed_state == self._state_of(context)
        is_power_of_two = self._calls & (self._calls - 1) == 0
        spot_check = is_power_of_two or self._calls % _SPOT_CHECK_INTERVAL == 0
        if not self.traced or (quiet and not spot_check):
            return
        before = self._signature
        self._signature, drew = self._sign()
        self._reads_epoch = "current_epoch" in StandIn.reads and bool(context.counters)
        if before and (
            before.calls != self._signature.calls or self._signed_state[0] != context.trainable
        ):
            self._programs.clear()
            self._changes += 1
            self._vmap_checked = not self._gradients
            self._changed_unseen |= quiet
            affordable = limits.FREE_TRACE_CHANGES + self._calls / limits.CALLS_PER_TRACE
            self.traced = self._changes <= affordable
        reads_unseen = drew or self._runner.reads_index or StandIn.reads - {"current_epoch"}
        self._predictable = not (reads_unseen or self._changed_unseen)
        self._signed_state = self._state_of(context)

    def program(self, lanes: int, size: int) -> Program | None:
        """The trace for so many lanes, each with a batch of ``size`` rows, if there is one."""
        return self._programs.get((lanes, size, False))

    def replay(self, program: Program, inputs: list[Tensor], seed: int) -> list[Any]:
        """Run a trace on the stacked tensors followed by the stacked fields."""
        if not program.random:
            return program.run(inputs)
        with TorchState(self._runner.device):
            reseed_torch(seed, self._runner.device)
            return program.run(inputs)

    def __call__(self, tensors: Sequence[Tensor], fields: list[Tensor], seed: int) -> list[Any]:
        """The function's results, and then each parameter's gradient or None, all stacked."""
        inputs = [*tensors, *fields]
        lanes_share_weights = tensors[0].stride(0) == 0
        key = (*fields[0].shape[:2], lanes_share_weights)
        if key not in self._programs:
            buffers = tensors[len(self._template.parameters) :] if self._gradients else []
            buffers_before = [buffer.clone() for buffer in buffers]
            with self._runner.isolated():
                results = self._record(key, inputs, seed)
            if key not in self._programs:
                contiguous = torch.contiguous_format
                return [r if r is None else r.clone(memory_format=contiguous) for r in results]
            # The trace rounds otherwise than the run that recorded it, and a resumed run records
            # at other steps. To give the same numbers, the recording run is undone and replayed.
            del results
            for buffer, before in zip(buffers, buffers_before, strict=True):
                buffer.copy_(before)
        return self.replay(self._programs[key], inputs, seed)

    def _state_of(self, context: StepContext) -> tuple[Any, ...]:
        epoch = context.counters["current_epoch"] if self._reads_epoch else None
        return context.trainable, context.version, epoch

    def _sign(self) -> tuple[Signature, bool]:
        """The step's signature, and whether it drew from a generator other than torch's own."""
        rows, runner = self._rows, self._runner
        with runner.isolated(), torch.no_grad():
            if not self._signed_fields:
                ids = rows.filled([0] * min(2, rows.largest_batch), self._required_batch_size)
                self._signed_fields = [field[0] for field in rows.stacked(as_ids([ids]))]
            fields = [field.clone() for field in self._signed_fields]
            signature = Signature([*fields, *self._template.tensors()])
            self._template.enter(self.context)
            state = self._predictable is not False and RandomState(runner.device, runner.generators)
            StandIn.reads.clear()
            with self._without_metrics(), signature:
                self._apply(fields)
            return signature, not state or state.others_have_moved()

    def _record(self, key: Hashable, inputs: list[Tensor], seed: int) -> list[Any]:
        """Run the function under ``vmap``, and keep a trace of that if one is wanted and sound."""
        if not self._vmap_checked:
            self._check_vmap(inputs, seed)
        self._template.enter(self.context)
        trace = Trace(inputs)
        with trace if self.traced else nullcontext():
            results, custom_backward = self._evaluate(inputs, seed, "different")
        if custom_backward or not trace.sound or len(self._programs) >= limits.MOST_TRACES:
            self.traced = False
        if self.traced:
            self._programs[key] = trace.compile(results)
        else:
            self._programs.clear()
        return results

    def _check_vmap(self, inputs: list[Tensor], seed: int) -> None:
        """Compare the last of two lanes with a run of its own, as a step may notice ``vmap``."""
        device = self._runner.device
        with without_dropout():
            together, _ = self._evaluate([tensor[-2:].clone() for tensor in inputs], seed, "same")
            reseed(seed, device)
            state = TorchState(device)
            alone, _ = self._evaluate([tensor[-1].clone() for tensor in inputs], seed, None)
        # A GPU's random draws depend on the shape, so the two runs cannot share them there.
        comparable = device.type == "cpu" or not state.has_moved()
        if comparable and not agree([r if r is None else r[-1] for r in together], alone):
            raise UnstackableError(
                "under torch.vmap the step would not give quite the same numbers"
            )
        self._vmap_checked = len(inputs[0]) > 1

    def _evaluate(
        self, inputs: list[Tensor], seed: int, randomness: Randomness | None
    ) -> tuple[list[Any], bool]:
        """The results and gradients, and whether any backward function is a custom one.

        With no ``randomness``, the inputs are those of one lane, and ``vmap`` is not used.
        """
        trainable = self.context.trainable if self._gradients else []
        self._template.enter(self.context)
        reseed(seed, self._runner.device)
        function = vmap(self._one_lane, randomness=randomness) if randomness else self._one_lane
        with (
            self._without_stored_tensors(),
            self._without_metrics(),
            torch.set_grad_enabled(self._gradients),
        ):
            leaves = {
                i: inputs[i].detach().requires_grad_() for i, on in enumerate(trainable) if on
            }
            given = [leaves.get(index, tensor) for index, tensor in enumerate(inputs)]
            with PaddingFix() if randomness else nullcontext():
                results: list[Any] = function(
                    given[: self._tensor_count], given[self._tensor_count :]
                )
            loss = results[0]
            if self._gradients:
                ones = torch.ones(loss.shape, dtype=loss.dtype, device=loss.device)
                found = torch.autograd.grad(loss, [*leaves.values()], ones, allow_unused=True)
                gradients = dict(zip(leaves, found, strict=True))
                results += [gradients.get(index) for index in range(len(trainable))]
        return [r if r is None else r.detach() for r in results], _has_custom_backward(loss)

    def _one_lane(self, tensors: list[Tensor], fields: list[Tensor]) -> list[Tensor]:
        """Run the function with these tensors in place of the template's own."""
        buffers = tensors[len(self._template.parameters) :]

        def call() -> list[Tensor]:
            results = self._apply(fields)
            pairs = zip(self._template.module.buffers(), buffers, strict=False)
            if any(now is not given for now, given in pairs):
                raise UnstackableError("the step replaces a buffer")
            return results

        named = {name: tensors[place] for name, place in self._places.items()}
        return functional_call(self._caller, named, (call,), tie_weights=False)

    def _apply(self, fields: list[Tensor]) -> list[Tensor]:
        layout = self._rows.layout
        assert layout is not None
        batch = layout.join(fields, _Unreadable())
        return list(self._function(batch, len(fields[0]), self.context))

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


class _Caller(nn.Module):
    """Lets ``functional_call`` run any function while ``module`` has other weights."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, function: Callable[[], Any]) -> Any:
        return function()


class _Unreadable:
    """Stands for a row's name or other object, which differs between the lanes."""

    def _refuse(self, *_: object) -> NoReturn:
        raise UnstackableError("the step reads a part of the batch that is not a tensor")

    __eq__ = __hash__ = __bool__ = __str__ = __format__ = __getattr__ = _refuse


def _has_custom_backward(result: Tensor) -> bool:
    """Whether a custom autograd function, which may hide a schedule from a signature, made it."""
    nodes, seen = [result.grad_fn], set()
    while nodes:
        node = nodes.pop()
        if node is not None and node not in seen:
            if isinstance(node, BackwardCFunction):
                return True
            seen.add(node)
            nodes += [following for following, _ in node.next_functions]
    return False
