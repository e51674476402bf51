"""Lending the user's own model to other weights, and putting it back whole.

No model is ever copied. To run the step on other weights, each parameter is pointed at another
tensor, and each layer gets throw-away attributes. Closures, tied weights, tensor hooks and
``torch.compile`` then work as they do for the user.
"""

import inspect
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torch_gen_est.base import private
from torch_gen_est.base.errors import START_OVER, refusal
from torch_gen_est.base.randomness import GENERATORS, RandomState
from torch_gen_est.base.variables import class_variables, variables_named_by
from torch_gen_est.step.attributes import (
    LARGEST_ARRAY,
    LARGEST_LAYER_ARRAY,
    IteratorGuard,
    Sink,
    copy_entries,
    idle,
    is_helper,
    is_own,
    is_writer,
    scratch,
    with_items,
)

# Values for a model's parameters and buffers, in the order of ``Lender.names``.
Values = list[Tensor]

AVERAGE = "(average)."  # The names of a running average's tensors start with this.
_TORCH_ATTRIBUTES = frozenset(vars(nn.Module()))


class Context(NamedTuple):
    """All that the user's code could see at one moment, apart from its batch and the weights.

    Attributes:
        attributes: Each layer or helper object, with a copy of its attributes.
        variables: The value of each of the step's global, closure and class variables.
        trainable: Each parameter's ``requires_grad``.
        counters: The loop's ``batch_index``, ``global_step`` and ``current_epoch``, if it has any.
    """

    attributes: list[tuple[Any, dict[str, Any]]]
    variables: list[Any]
    trainable: list[bool]
    random: RandomState
    counters: dict[str, int]

    def sharing_with(self, earlier: "Context") -> "Context":
        """Return this context with an earlier one's random state, and its attributes if equal."""
        try:
            is_same = self.attributes == earlier.attributes
        except (RuntimeError, ValueError):  # Two arrays were compared.
            is_same = False
        attributes = earlier.attributes if is_same else self.attributes
        return self._replace(attributes=attributes, random=earlier.random)


class Lender:
    """Takes snapshots of the user's model, and lends it out as it was at one of them.

    Args:
        functions: The user's functions whose global and closure variables are lent too.
        helpers: Further objects whose attributes are lent, such as a data module. So are those of
            a meter or the like that one of these, a layer or a variable holds.
        average: A module in which the loop keeps a running average of the weights.

    Attributes:
        names: The name of each parameter, and then of each buffer. A buffer that appears during
            the fit is added at the end, so a position keeps its meaning.
        generators: The user's own random generators, as far as the model or the step holds them.
    """

    def __init__(
        self,
        model: nn.Module,
        functions: Iterable[Any],
        helpers: Sequence[Any] = (),
        average: nn.Module | None = None,
    ) -> None:
        self.model = model
        self._roots = {"": model} if average is None else {"": model, AVERAGE: average}
        self._helpers = helpers
        named = self._named_parameters()
        self.parameters: list[nn.Parameter] = list(named.values())
        self.names = list(named)
        self.device = self.parameters[0].device
        self._buffers: list[tuple[nn.Module, str]] = []
        named_by_step = variables_named_by(functions)
        self._variables = [one for one in named_by_step if _may_change(one.get())]
        self._variables += class_variables(filter(is_own, type(model).__mro__))
        self._look_at_model()
        self._kinds: list[type] = []
        self._owners = self._find_helpers()

    def tensors(self) -> Values:
        """Return the model's own parameters and buffers. Only read them."""
        return [*self.parameters, *(getattr(layer, name) for layer, name in self._buffers)]

    def isolated(self) -> RandomState:
        """Return a context that undoes every random draw. Lend the model only inside one."""
        return RandomState(self.device, self.generators)

    def context(self, counters: dict[str, int]) -> Context:
        """Take a snapshot. This runs at every batch, so it copies as little as it can."""
        states, structure = private.snapshot(self.layers)
        if structure != self._structure:
            self._look_at_model()
            return self.context(counters)
        values = [variable.get() for variable in self._variables]
        kinds = [*map(type, values)]
        for state in map(vars, self._holders):
            kinds += map(type, state.values())
        # A helper object may be made late. Looking for one takes a while, so that is done when
        # an attribute has changed its type, and at the start of each epoch.
        if kinds != self._kinds or counters.get("batch_index", 0) == 0:
            self._kinds, self._owners = kinds, self._find_helpers()
        states += [vars(owner).copy() for owner in self._owners]
        attributes = list(zip(self.layers + self._owners, states, strict=True))
        own = [state for owner, state in attributes if type(owner) not in self._stock]
        variables = dict(enumerate(values))
        copy_entries([*own, variables], skipped=_TORCH_ATTRIBUTES)
        trainable = [parameter.requires_grad for parameter in self.parameters]
        random = RandomState(self.device, self.generators)
        return Context(attributes, list(variables.values()), trainable, random, counters)

    @contextmanager
    def lend(
        self,
        values: Values,
        context: Context,
        evaluate: bool = False,
        frozen: Collection[int] = (),
    ) -> Iterator[None]:
        """Inside, the model has these values, no gradients, and the attributes of ``context``.

        What the block does to the parameters and buffers ends up in ``values``. All else that it
        does to the model is undone. Random draws are not: see :meth:`isolated`.

        Args:
            evaluate: Put every layer in evaluation mode.
            frozen: The positions of parameters that are to get no gradient.
        """
        owners = [(vars(owner), dict(vars(owner))) for owner, _ in context.attributes]
        variables = [variable.get() for variable in self._variables]
        held = [(p, p.data, p.grad, p.requires_grad) for p in self.parameters]
        try:
            self.enter(context, evaluate)
            for position, parameter in enumerate(self.parameters):
                parameter.grad = None
                parameter.requires_grad = context.trainable[position] and position not in frozen
            self._point_at(values)
            yield
            self.keep(values)
        finally:
            for attributes, original in owners:
                attributes.clear()
                attributes.update(original)
            for variable, value in zip(self._variables, variables, strict=True):
                variable.set(value)
            for parameter, data, gradient, trainable in held:
                parameter.grad = None
                parameter.data = data
                parameter.grad, parameter.requires_grad = gradient, trainable
            torch.clear_autocast_cache()

    @contextmanager
    def swapped(self, values: Values) -> Iterator[None]:
        """Inside, the model has these values, but its own attributes, and changes to those last."""
        own = [tensor.data for tensor in self.parameters] + self.tensors()[len(self.parameters) :]
        try:
            self._point_at(values)
            yield
        finally:
            self._point_at(own)

    def stand_in(self, value: Any) -> Any:
        """Return what the lent model holds in place of an object that is no container."""
        if isinstance(value, (Optimizer, LRScheduler)):
            return idle(value)
        if is_writer(type(value)):
            return Sink()
        return IteratorGuard() if hasattr(type(value), "__next__") else value

    def _point_at(self, values: Values) -> None:
        torch.clear_autocast_cache()  # It knows a weight by its identity, not by its values.
        for parameter, value in zip(self.parameters, values, strict=False):
            parameter.data = value
        buffers = values[len(self.parameters) :]
        for (layer, name), value in zip(self._buffers, buffers, strict=False):
            if id(layer) in self._present:
                private.set_buffer(layer, name, value)

    def enter(self, context: Context, evaluate: bool) -> None:
        """Give every owner its throw-away attributes."""
        for owner, state in context.attributes:
            attributes = vars(owner)
            attributes.clear()
            attributes.update(state)
            is_layer = isinstance(owner, nn.Module)
            if type(owner) not in self._stock:
                largest = LARGEST_LAYER_ARRAY if is_layer else LARGEST_ARRAY
                for name in state.keys() - _TORCH_ATTRIBUTES:
                    attributes[name] = scratch(state[name], self.stand_in, largest)
            if is_layer:
                attributes.update(private.snapshot([owner])[0][0])
                if evaluate and "training" in state:  # A compiled module has its original's.
                    attributes["training"] = False
        for variable, value in zip(self._variables, context.variables, strict=True):
            variable.set(scratch(value, self.stand_in))
        if evaluate:  # Some steps begin with ``self.train()``, which must not end evaluation mode.
            vars(self.model)["train"] = lambda mode=True: self.model

    @torch.no_grad()
    def keep(self, values: Values) -> None:
        """Copy into the lent values each tensor that was replaced, as by ``weight.data = ...``."""
        for position, (value, tensor) in enumerate(zip(values, self.tensors(), strict=False)):
            is_lent = position < len(self.parameters) or self._is_present(position)
            if is_lent and tensor.data_ptr() != value.data_ptr() and tensor.shape == value.shape:
                value.copy_(tensor)

    def _is_present(self, position: int) -> bool:
        return id(self._buffers[position - len(self.parameters)][0]) in self._present

    def _named_parameters(self) -> dict[str, nn.Parameter]:
        return {
            prefix + name: parameter
            for prefix, root in self._roots.items()
            for name, parameter in root.named_parameters()
        }

    def _look_at_model(self) -> None:
        """Find the layers and buffers: at first, and after a layer has changed."""
        named = self._named_parameters()
        before = dict(zip(self.names, self.parameters, strict=False))
        changed = [name for name in {**before, **named} if named.get(name) is not before.get(name)]
        if changed:
            raise refusal(
                f"the parameter {changed[0]} was added, replaced or removed during the fit, as "
                "ModelPruning does",
                f"build all layers before the fit and prune after it, and {START_OVER}",
            )
        self.layers = [layer for root in self._roots.values() for layer in root.modules()]
        self._present = set(map(id, self.layers))
        self._structure = private.snapshot(self.layers)[1]
        for prefix, root in self._roots.items():
            for path, layer in root.named_modules():
                for name, buffer in layer.named_buffers(recurse=False):
                    if buffer.layout == torch.strided and (layer, name) not in self._buffers:
                        self._buffers.append((layer, name))
                        self.names.append(prefix + f"{path}.{name}".removeprefix("."))
        self._stock = {type(layer) for layer in self.layers if is_stock(layer)}
        self._holders = [*(one for one in self.layers if not is_stock(one)), *self._helpers]

    def _find_helpers(self) -> list[Any]:
        """List the objects besides layers whose attributes are lent, and update ``generators``."""
        held: list[object] = [variable.get() for variable in self._variables]
        for state in map(vars, self._holders):
            held += [state[name] for name in state if name not in _TORCH_ATTRIBUTES]
        held = with_items(held)
        found = [*self._helpers, *filter(is_helper, held)]
        helpers = list({id(one): one for one in found if id(one) not in self._present}.values())
        held += [value for helper in helpers for value in vars(helper).values()]
        self.generators = [value for value in held if issubclass(type(value), GENERATORS)]
        return helpers


def _may_change(value: object) -> bool:
    """Whether a variable holds state, and not a function, a class or an imported module."""
    return is_helper(value) or not (callable(value) or inspect.ismodule(value))


def is_stock(owner: object) -> bool:
    """Whether this is one of torch's own layers, whose plain attributes are only settings."""
    return type(owner).__module__.startswith("torch.nn.modules.")
