"""Rule 4 of the contract: a hook that is seen to change the weights is repeated on the copies."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_gen_est.base.devices import is_close, is_same
from torch_gen_est.base.errors import UnsupportedSetupError, UsersCode, refusal
from torch_gen_est.base.intercept import Intercept
from torch_gen_est.base.nest import tensors_in
from torch_gen_est.callback.namespaces import is_a, overrides
from torch_gen_est.callback.runner import averaging_callbacks, is_users
from torch_gen_est.engine.engine import Engine
from torch_gen_est.rows.batches import clone
from torch_gen_est.rows.by_index import EDITED
from torch_gen_est.rows.hashing import item_key
from torch_gen_est.step.lending import Context
from torch_gen_est.step.record import Hook
from torch_gen_est.step.runner import loss_of
from torch_gen_est.step.weights import sample

_HOOKS = ["on_train_start", "on_train_epoch_start", "on_train_batch_start"]
_HOOKS += ["on_train_batch_end", "on_train_epoch_end"]
# Stochastic averaging also replaces the Trainer's scheduler in its hooks, so only these parts of
# them are repeated.
_OF_STOCHASTIC = ("update_parameters", "transfer_weights", "reset_batch_norm_and_save_state")
_OF_AVERAGING = ("on_train_batch_end", "on_train_epoch_end", "on_train_end")
_LARGEST_WATCHED_WHOLE = 1 << 20  # A clamp may touch few entries, but a larger tensor is sampled.
_HOOK = UsersCode(
    "repeating a hook that changes the weights, for a copy,",
    "let that hook only change the weights, and do its other work in another",
)


class HookWatch:
    """Compares the weights before and after each training hook that the user has written.

    Args:
        counters: Gives the loop's counters as they now are.
        guard: Gives the context in which our own work runs. It deals with a refusal.
        is_active: Tells whether the estimate still runs.
    """

    def __init__(
        self,
        trainer: Any,
        engine: Engine,
        counters: Callable[[], dict[str, int]],
        guard: Callable[[], AbstractContextManager[None]],
        is_active: Callable[[], bool],
    ) -> None:
        self._trainer, self._engine = trainer, engine
        self._counters, self._guard, self._is_active = counters, guard, is_active
        self._changers: set[tuple[int, str]] = set()  # The hooks that have changed the weights.
        self._tried: set[tuple[int, str]] = set()  # Those that were tried on other batches.

    @contextmanager
    def watching(self) -> Iterator[None]:
        trainer, hooks = self._trainer, []
        for callback in averaging_callbacks(trainer):
            names = _OF_AVERAGING if is_a(callback, "WeightAveraging") else _OF_STOCHASTIC
            hooks += [(callback, name) for name in names]
        others = [c for c in trainer.callbacks if is_users(c) or is_a(c, "LambdaCallback")]
        for owner in (*others, trainer.lightning_module):
            if owner not in averaging_callbacks(trainer):
                hooks += [(owner, name) for name in _HOOKS if overrides(owner, name)]
        with ExitStack() as stack:
            for owner, name in hooks:
                stack.callback(Intercept(owner, name, partial(self._run, owner, name)).remove)
            yield

    def _run(
        self, owner: Any, name: str, hook: Callable[..., Any], *args: Any, **named: Any
    ) -> Any:
        engine, context = self._engine, None
        if not (self._is_active() and engine.is_following) or engine.runner.learner:
            return hook(*args, **named)
        with self._guard():
            context = engine.runner.context(self._counters())
        if context is None:
            return hook(*args, **named)
        key, attributes = (id(owner), name), vars(engine.runner.model)
        is_known, held = key in self._changers, dict(attributes)
        before = None if is_known else self._weights()
        given = [arg.clone() if type(arg) is Tensor else arg for arg in args]
        # Stored rows show any edit of a batch. Rows that are read with random draws do not.
        is_read = name == "on_train_batch_start" and engine.scorer and not engine.scorer.rows.stored
        batch_key = item_key(args[-2]) if is_read else None
        result = hook(*args, **named)
        with self._guard():
            if is_read and item_key(args[-2]) != batch_key:
                raise UnsupportedSetupError([EDITED])
            if before is not None and any(engine.ranks.gather(_differ(before, self._weights()))):
                self._check_holds_no_weights(owner, name)
                self._changers.add(key)
            if name == "on_train_batch_start" and engine.scorer and key not in self._tried:
                new = [value for own, value in attributes.items() if value is not held.get(own)]
                if key in self._changers or any(_has_rows(value, args[-2]) for value in new):
                    self._tried.add(key)
                    self._check_hands_no_rows_on(owner, hook, given, context)
            if key in self._changers:
                repeat = Hook(partial(self._repeat, name, hook, given, named), context)
                engine.add_hook(repeat, may_wait=is_known and name.startswith("on_train_batch"))
        return result

    def _repeat(
        self,
        name: str,
        hook: Callable[..., Any],
        args: list[Any],
        named: dict[str, Any],
        last_batch: Callable[[], Any],
    ) -> None:
        """Call a hook on the lent model. After a batch, it gets the copy's own."""
        runner = self._engine.runner
        own = [arg.clone() if type(arg) is Tensor else arg for arg in args]
        own = [runner.stand_in(arg) if arg is self._trainer else arg for arg in own]
        if name == "on_train_batch_end" and len(own) > 2:
            own[-2] = last_batch()
        with _HOOK:
            hook(*own, **named)

    @torch.no_grad()
    def _weights(self) -> list[Tensor]:
        """Return a copy of enough of the model's entries to show a change."""
        tensors = self._engine.runner.tensors()
        whole = [t.requires_grad and t.numel() <= _LARGEST_WATCHED_WHOLE for t in tensors]
        parts = [t.reshape(-1) if own else sample(t) for t, own in zip(tensors, whole, strict=True)]
        devices = dict.fromkeys(part.device for part in parts)  # An average may be on the CPU.
        return [torch.cat([part for part in parts if part.device == one]) for one in devices]

    def _check_hands_no_rows_on(
        self, owner: Any, hook: Callable[..., Any], args: list[Any], context: Context
    ) -> None:
        """Refuse ``on_train_batch_start`` if the batch that it is shown changes the step's loss."""
        scorer, runner, losses = self._engine.scorer, self._engine.runner, []
        assert scorer is not None
        ids = scorer.rows.sample(scorer.rows.largest_batch)
        # A hook that cannot be repeated, as one that calls next(), gets the benefit of the doubt.
        with self._engine.own_work(), suppress(UnsupportedSetupError):
            batch = scorer.rows.batch(ids)
            for shown in (clone(batch), scorer.rows.batch(ids[:1].repeat(len(ids)))):
                with runner.lend(scorer.weights.current(), context):
                    context.random.restore()
                    self._repeat("", hook, [*args[:-2], shown, args[-1]], {}, lambda: None)
                    losses.append(loss_of(runner.step(clone(batch))))
        found = [loss for loss in losses if loss is not None]
        if len(found) == 2 and not is_close(found[0], found[1]):
            raise refusal(
                f"{type(owner).__name__}.on_train_batch_start computes something from the batch "
                "for the step to read, which is wrong for the copies' batches",
                "compute it in training_step",
            )

    def _check_holds_no_weights(self, owner: Any, name: str) -> None:
        """Refuse a hook that may bring in weights which have trained on every row."""
        runner = self._engine.runner
        if owner in averaging_callbacks(self._trainer):
            return
        known = set(map(id, (*runner.tensors(), *runner.layers)))
        held = [value for key, value in vars(owner).items() if key != "_modules"]
        models = [v for v in held if isinstance(v, nn.Module) and id(v) not in known]
        tensors = tensors_in([held, [list(model.parameters()) for model in models]])
        shapes = {p.shape for p in runner.parameters if p.ndim > 1 and p.requires_grad}
        for tensor in tensors:
            is_alike = tensor.shape in shapes and id(tensor) not in known
            if is_alike and not tensor.equal(tensor.round()):  # A mask is no weight.
                raise refusal(
                    f"{type(owner).__name__}.{name} changes the weights, and keeps weights of its "
                    "own, which have trained on every row",
                    "keep those in buffers or layers of the module, or use Lightning's "
                    "WeightAveraging",
                )


def _differ(before: list[Tensor], after: list[Tensor]) -> bool:
    pairs = zip(before, after, strict=False)
    return not all(old.shape == new.shape and is_same(old, new) for old, new in pairs)


def _has_rows(value: Any, batch: Any) -> bool:
    """Whether a value holds a tensor that is as long as one of the batch's."""
    lengths = {len(tensor) for tensor in tensors_in(batch) if tensor.ndim}
    return any(tensor.ndim and len(tensor) in lengths for tensor in tensors_in(value))
