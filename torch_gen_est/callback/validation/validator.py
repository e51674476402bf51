"""A copy of the module, with the Trainer that validates it again and again."""

import inspect
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import redirect_stdout
from functools import partial
from typing import Any

from torch import Size, Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_gen_est.base.blame import UsersCode
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.proxy import Proxy
from torch_gen_est.callback import private
from torch_gen_est.callback.namespaces import Callback, is_a, overrides, takes_batch_index
from torch_gen_est.callback.validation.callbacks import copy_callback
from torch_gen_est.callback.validation.code import names_cleared
from torch_gen_est.callback.validation.gathered import BETWEEN_EPOCHS, Gathered
from torch_gen_est.callback.validation.loader import HeldOutLoader
from torch_gen_est.callback.validation.trainer import Attempts, silent_trainer
from torch_gen_est.replica.host import Host, clone_with_attributes
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.replica.step import HeldOutBatch, Learnt
from torch_gen_est.tape import StepContext

_VALIDATION = UsersCode(
    "running validation_step and its hooks on a copy of the model, with training rows,",
    "make them work on a batch from the training loader, or leave out validate=True",
)
_PER_BATCH = ("on_validation_batch_start", "validation_step", "on_validation_batch_end")
_PER_SET = (
    "on_validation_model_eval",
    "on_validation_start",
    "on_validation_epoch_start",
    "on_validation_epoch_end",
)


class Validator(Callback):
    """Runs Lightning's loop on ``model``. As its first callback, it puts each batch's fold in.

    Args:
        fit: The stand-in for the user's Trainer.
        callbacks: The user's callbacks, of which copies are to run too.

    Attributes:
        attempts: What the last validation's hooks tried to do to the fit.
        hook_with_weights: A hook of the module's that applied one fold's weights to all, if any.
        callbacks_with_weights: The same for each of ``callbacks`` that has one, by position.
    """

    def __init__(
        self, model: ModelCopy, fit: Any, callbacks: Sequence[Any], notices: Notices
    ) -> None:
        self.attempts: list[str] = []
        self.hook_with_weights: str | None = None
        self.callbacks_with_weights: dict[int, str] = {}
        self._fit, self._module, self._notices = fit, model.module, notices
        self._trainer = silent_trainer(fit, model.module)
        for module in model.modules:
            if is_a(module, "LightningModule"):
                vars(module)["log"] = partial(_log, module)
                del module.log_dict
                vars(module).pop("all_gather", None)
        # The batches have been through the transfer hooks already.
        vars(model.module)["on_before_batch_transfer"] = lambda batch, *args, **kwargs: batch
        self._trainer.callbacks = [self, *(copy_callback(one, model) for one in callbacks)]
        for owner in (model.module, *self._trainer.callbacks[1:]):
            self._adapt_hooks(owner)
        self.host = Host(model, fit.lightning_module)
        # The training hooks run only on the user's module, so what they clear is cleared here.
        users = fit.lightning_module
        self._cleared_in_training = names_cleared(users, BETWEEN_EPOCHS, users)
        self._gathered = Gathered(self.host, fit, callbacks, notices)
        self._at_first_batch: dict[Any, Tensor] | None = None  # It is kept during the first fold.
        self._kept: dict[Any, Tensor] = {}  # What the first fold's steps left in attributes.
        step: Any = model.module.validation_step
        self._takes_index = takes_batch_index(step)
        vars(model.module)["validation_step"] = lambda *args: self._step(step, *args)
        self._logged: dict[str, Any] = {}
        self._batches: Sequence[HeldOutBatch] = ()
        self._learnt: Mapping[int, Learnt] = {}
        self._fold = -1

    def prepare(self, context: StepContext, learnt: Learnt, saved: Any = None) -> None:
        """Bring the copy up to date with the fit, and give it the state of its first fold.

        Args:
            saved: What the host of an earlier run had kept, if this run resumes that one.
        """
        if saved:
            self.prepare(context, learnt)
            self.host.load_state_dict(saved)
        self.host.forget(self._cleared_in_training)
        self.host.enter(context, validated_too=has_own_validation(self._fit))
        self._take(learnt)

    def run(self, batches: Sequence[HeldOutBatch], learnt: Mapping[int, Learnt]) -> dict[str, Any]:
        """Validate on ``batches`` as one set, after :meth:`prepare`. Returns what was logged."""
        trainer, fit = self._trainer, self._fit
        self._batches, self._learnt, self._fold = batches, learnt, batches[0].fold
        known = {**fit.callback_metrics, **self._logged}
        metrics = _Metrics(known)
        private.set_callback_metrics(trainer, metrics)
        attempts, loaders = Attempts(trainer, fit), self._loaders()
        try:
            with self.host.noting_writes(), redirect_stdout(io.StringIO()), _VALIDATION:
                private.run_validation_loop(trainer, self._module, loaders)
                self._gathered.end()
        finally:
            self._learnt = {}
        self.attempts = attempts.found()
        logged = {name: value for name, value in metrics.items() if value is not known.get(name)}
        self._logged.update(logged)
        return logged

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        held_out = self._batches[batch_idx]
        inferred = None if held_out.padded else private.inferred_batch_size(batch)
        private.set_batch_size(trainer, inferred or held_out.rows)
        if batch_idx == 0:
            self._at_first_batch = self.host.plain_tensors()
            self.host.keep_zeroed()
            self._gathered.begin()
        if held_out.fold != self._fold:
            if (before := self._at_first_batch) is not None:
                now = self.host.plain_tensors()
                self._kept = {key: now[key] for key in now if now[key] is not before.get(key)}
                self._at_first_batch = None
            self._fold = held_out.fold
            self._gathered.pause()
            self._take(self._learnt[held_out.fold])
            self._gathered.resume()

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._gathered.pause()

    def _step(self, step: Callable[..., Any], *args: Any) -> Any:
        """Run ``validation_step``, and note if it reads a tensor that an earlier fold cached."""
        kept, self._kept = self._kept, {}
        if not self._takes_index:
            args = args[:1]
        if not kept:
            return step(*args)
        values = {key: clone_with_attributes(tensor) for key, tensor in kept.items()}
        with _Uses(kept.values()) as uses:
            output = step(*args)
        now = self.host.plain_tensors()
        for key, tensor in kept.items():
            if id(tensor) in uses.ids and now.get(key) is tensor and tensor.equal(values[key]):
                self.hook_with_weights = f"validation_step, through the cached {key[1]!r},"
        return output

    def _take(self, learnt: Learnt) -> None:
        """Put a fold in. A layer's own ``train`` may merge or cache weights, so it runs again."""
        modules = self.host.model.modules
        if all(type(module).train is nn.Module.train for module in modules):
            self.host.take(learnt)
            return
        modes = [module.training for module in modules]
        self._module.train()
        self.host.take(learnt)
        self._module.eval()
        for module, mode in zip(modules, modes, strict=True):
            module.training = mode

    def _loaders(self) -> Any:
        """The held-out loader, which is also put wherever a hook may look for the user's."""
        users = self._fit.val_dataloaders
        is_list = isinstance(users, list | tuple) and len(users) > 0
        like = users[0] if is_list else users
        like = self._fit.train_dataloader if like is None else like
        loader = HeldOutLoader(self._batches, like, self._notices)
        loaders = [loader] if is_list else loader
        vars(self._module)["val_dataloader"] = lambda: loaders
        if (data := self._fit.datamodule) is not None:
            self._trainer.datamodule = Proxy(data, val_dataloader=lambda: loaders)
        return loaders

    def _adapt_hooks(self, owner: Any) -> None:
        """Give ``dataloader_idx`` to the hooks that require it, and watch those of a whole set."""
        for name in filter(partial(overrides, owner), _PER_BATCH):
            hook = getattr(owner, name)
            index = inspect.signature(hook).parameters.get("dataloader_idx")
            if index and index.default is index.empty:
                vars(owner)[name] = _for_first_loader(hook)
        for name in filter(partial(overrides, owner), _PER_SET):
            vars(owner)[name] = self._watched(owner, name)

    def _watched(self, owner: Any, name: str) -> Callable[..., None]:
        """The hook of that name, with a note taken if it uses the weights."""
        hook = getattr(owner, name)

        def watched(*args: Any) -> None:
            with _Uses(self.host.model.parameters) as uses:
                hook(*args)
            if uses.ids and owner is self._module:
                self.hook_with_weights = name
            elif uses.ids:
                self.callbacks_with_weights[self._trainer.callbacks.index(owner) - 1] = name

        return watched


def has_own_validation(trainer: Any) -> bool:
    """Whether the fit validates the user's model on a loader of theirs."""
    return bool(trainer.enable_validation and sum(trainer.num_val_batches))


def _log(module: Any, /, *args: Any, **kwargs: Any) -> None:
    """A copy's ``self.log``: Lightning's, with no warning about loggers or ranks that it lacks."""
    log = type(module).log
    if len(args) > 2:
        kwargs.update(zip(list(inspect.signature(log).parameters)[3:], args[2:], strict=False))
    if kwargs.get("logger"):
        kwargs["logger"] = None
    if kwargs.get("on_epoch") is False:  # An estimate has no steps, so such a key gets its mean.
        kwargs.update(on_step=False, on_epoch=True)
    log(module, *args[:2], **{**kwargs, "sync_dist": True})


def _for_first_loader(hook: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: hook(*args, dataloader_idx=0)


class _Metrics(dict[str, Any]):
    """``callback_metrics``, in which a value is also found under its key with the prefix."""

    def __missing__(self, key: str) -> Any:
        names = [name for name in self if key.endswith(f"_{name}")]
        if not names:
            raise KeyError(key)
        return self[max(names, key=len)]


class _Uses(TorchFunctionMode):
    """Collects in ``ids`` those of the ``tensors`` from which another tensor is computed."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        super().__init__()
        self.ids: set[int] = set()
        self._watched = set(map(id, tensors))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor | tuple) and not isinstance(result, Size):
            given = [*args, *(kwargs or {}).values()]
            given += [item for part in given if isinstance(part, list | tuple) for item in part]
            self.ids |= self._watched & set(map(id, given))
        return result
