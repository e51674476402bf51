"""The three places at which a step can show its prediction and its target.

They are what it returns, the operands of a torch loss, and a layer's output beside a field of the
batch. A *tap* names one such place. ``probe.py`` chooses among them.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_gen_est.base import nest, private
from torch_gen_est.base.errors import Cause, UnsupportedSetupError
from torch_gen_est.step.losses import LOSS_FUNCTIONS
from torch_gen_est.step.runner import Runner, loss_of

RETURN_THE_DICT = (
    'have the training step return {"loss": loss, "prediction": prediction, "target": target}'
)
_DROPOUTS = (F.dropout, F.dropout1d, F.dropout2d, F.dropout3d, F.alpha_dropout)


class Returned(NamedTuple):
    """These two entries of the dict that the step returns."""

    prediction: str = "prediction"
    target: str = "target"


class LossCall(NamedTuple):
    """The operands of the step's call of a torch loss, after ``skipped`` earlier calls of it."""

    function: Callable[..., Tensor]
    skipped: int
    swapped: bool = False  # Whether the target is the first operand, which some losses allow.


class Output(NamedTuple):
    """What a layer returns after ``skipped`` earlier calls of it, and a field of the batch."""

    layer: nn.Module
    skipped: int
    prediction: nest.Path
    target: nest.Path = ()


Tap = Returned | LossCall | Output


class Operands(NamedTuple):
    """A prediction and its target. ``options`` are those of the torch loss that was given them."""

    prediction: Tensor
    target: Tensor
    options: dict[str, Any]


class Reached(BaseException):
    """Ends a step once we have what we came for. The user's ``except Exception`` lets it by."""


class LossLostError(UnsupportedSetupError):
    """The step no longer shows its prediction at the tap, so it has to be probed again."""

    @classmethod
    def here(cls) -> "LossLostError":
        problem = "the training step no longer computes its loss where it did at first"
        return cls([Cause(problem, RETURN_THE_DICT)])


class Run:
    """One run of the step on the lent model, with all that could be its prediction.

    What the step does under ``torch.no_grad()`` cannot train it, and is neither noted nor counted.
    Gradients are therefore on. To spare their cost, lend the parameters frozen.

    Args:
        layers: Those whose outputs are to be noted.
        until: End the step as soon as this tap can be read.

    Attributes:
        loss: What the step returned, unless it was ended early.
        calls, outputs: Each call of a torch loss and each output of a layer, in order.
        results: What each of those calls returned.
        fields: Each tensor of the batch, as it was before the step, if ``layers`` were given.
    """

    def __init__(
        self, runner: Runner, batch: Any, layers: list[nn.Module], until: Tap | None = None
    ) -> None:
        self.calls: dict[LossCall, Operands] = {}
        self.results: dict[LossCall, Tensor] = {}
        self.outputs: dict[Output, Tensor] = {}
        self._edits: dict[Output, int] = {}
        self.fields = _tensors_by_path(batch, clone=True) if layers else {}
        self._until, self._times = until, Counter[Any]()
        self._returned: Any = None
        # A wrapper, unlike a hook, also sees a direct call of ``forward``.
        forwards = [(layer, layer.forward) for layer in layers]
        try:
            for layer, forward in forwards:
                vars(layer)["forward"] = partial(self._forward, layer, forward)
            with torch.enable_grad(), _LossCalls(self._call_loss):
                self._returned = runner.step(batch)
        except Reached:
            pass
        finally:
            for layer, forward in forwards:
                vars(layer)["forward"] = forward
        self.loss = loss_of(self._returned)

    def at(self, tap: Tap) -> Operands | None:
        """Return the operands at a tap, or None if the step did not come there."""
        if isinstance(tap, LossCall):
            found = self.calls.get(tap._replace(swapped=False))
            if found and tap.swapped:
                return Operands(found.target, found.prediction, found.options)
            return found
        if isinstance(tap, Output):
            prediction = self.outputs.get(tap._replace(target=()))
            target = self.fields.get(tap.target)
            if (
                prediction is not None
                and target is not None
                and prediction.numel() == target.numel()
            ):
                prediction = prediction.reshape(target.shape)
        else:
            named: Mapping[str, Any] = self._returned if isinstance(self._returned, Mapping) else {}
            prediction, target = named.get(tap.prediction), named.get(tap.target)
        if isinstance(prediction, Tensor) and isinstance(target, Tensor):
            return Operands(prediction, target, {})
        return None

    def intact_outputs(self) -> dict[Output, Tensor]:
        """Return the outputs that the step has not gone on to change in place."""
        outputs = self.outputs.items()
        return {tap: output for tap, output in outputs if private.edits(output) == self._edits[tap]}

    def read(self, tap: Tap) -> tuple[Tensor, Tensor]:
        """Return the prediction, with its graph and at least single precision, and the target."""
        found = self.at(tap)
        if found is None:
            raise LossLostError.here()
        return widened(found.prediction), found.target.detach()

    def _forward(self, layer: nn.Module, forward: Any, *args: Any, **kwargs: Any) -> Any:
        output = forward(*args, **kwargs)
        if not torch.is_grad_enabled():
            return output
        for path, tensor in _tensors_by_path(output).items():
            tap = Output(layer, self._times[layer], path)
            self.outputs[tap], self._edits[tap] = tensor, private.edits(tensor)
        self._count(layer)
        return output

    def _call_loss(self, function: Any, args: Any, options: dict[str, Any]) -> Tensor:
        call = LossCall(function, self._times[function])
        self.calls[call] = Operands(args[0], args[1], options)
        self._count(function)
        self.results[call] = function(*args, **options)
        return self.results[call]

    def _count(self, called: Any) -> None:
        if self._until and self._until[:2] == (called, self._times[called]):
            raise Reached
        self._times[called] += 1


def read(tap: Tap, runner: Runner, batch: Any) -> tuple[Tensor, Tensor]:
    """Run the step on the lent model as far as the tap, and return what ``Run.read`` does."""
    return Run(runner, batch, layers_of(tap), until=tap).read(tap)


def layers_of(tap: Tap | None) -> list[nn.Module]:
    """List the layers whose outputs a run has to note, for this tap to be read."""
    return [tap.layer] if isinstance(tap, Output) else []


def widened(tensor: Tensor) -> Tensor:
    """Return a tensor of half precision in single precision, and any other as it is."""
    return tensor.float() if tensor.is_floating_point() and tensor.element_size() < 4 else tensor


class NoDropout(TorchFunctionMode):
    """Switches dropout off, also where a layer in training mode calls it as a function."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return args[0] if func in _DROPOUTS else func(*args, **(kwargs or {}))


class _LossCalls(TorchFunctionMode):
    """Hands each call of a torch loss to ``call``. Torch passes on the operands by position."""

    def __init__(self, call: Callable[[Any, Any, dict[str, Any]], Tensor]) -> None:
        super().__init__()
        self._call = call

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in LOSS_FUNCTIONS and torch.is_grad_enabled():
            return self._call(func, args, kwargs or {})
        return func(*args, **(kwargs or {}))


def _tensors_by_path(value: Any, clone: bool = False) -> dict[nest.Path, Tensor]:
    leaves = ((path, leaf) for path, leaf in nest.walk(value) if isinstance(leaf, Tensor))
    return {path: leaf.clone() if clone else leaf for path, leaf in leaves}
