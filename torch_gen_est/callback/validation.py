"""Running a module's own validation on a copy, and collecting what it logs."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from lightning.pytorch.trainer.states import RunningStage
from torch import Tensor
from torchmetrics import Metric, MetricCollection

from torch_gen_est.base.blame import UsersCode
from torch_gen_est.base.devices import to_host
from torch_gen_est.callback.namespaces import is_a, overrides, takes_batch_index

_VALIDATION = UsersCode(
    "running validation_step and its hooks on a copy of the model, with training rows,",
    "make them work on a batch from the training loader, or leave out validate=True",
)
_SUMS = {"sum": sum, torch.sum: sum, "max": max, torch.max: max, "min": min, torch.min: min}


def validate(copy: Any, trainer: Any, batches: Iterable[tuple[Any, int]]) -> dict[str, float]:
    """``copy`` is in evaluation mode, and ``trainer`` is its stand-in."""
    log, seen = _Log(), vars(trainer)
    metrics = [module for module in copy.modules() if isinstance(module, Metric)]
    for module in copy.modules():
        if is_a(module, "LightningModule"):
            module.log, module.log_dict, module.all_gather = log, log.several, _alone
        for name, value in vars(module).items():
            if type(value) in (list, dict) and not name.endswith("_hooks") and name[0] != "_":
                vars(module)[name] = value.copy()  # Outputs that no hook clears must not pile up.
    for metric in metrics:
        metric.reset()
    index = takes_batch_index(copy.validation_step)
    seen["callback_metrics"] = seen["logged_metrics"] = dict(trainer.callback_metrics)
    seen["state"] = replace(trainer.state, stage=RunningStage.VALIDATING)
    try:
        with torch.no_grad():
            seen.update(training=False, validating=True, evaluating=True)
            with _VALIDATION:
                if overrides(copy, "on_validation_model_eval"):  # It may keep some layers training.
                    vars(copy)["train"] = partial(_set_flags, copy)
                    copy.on_validation_model_eval()
                copy.on_validation_start()
                copy.on_validation_epoch_start()
            for number, (batch, log.rows) in enumerate(batches):
                with _VALIDATION:
                    copy.on_validation_batch_start(batch, number)
                    with trainer.precision_plugin.val_step_context():
                        output = copy.validation_step(batch, *[number][:index])
                    copy.on_validation_batch_end(output, batch, number)
            log.rows = 1
            with _VALIDATION:
                if is_a(copy, "LightningModule") and "callback_metrics" in _names(copy):
                    seen["callback_metrics"].update(log.values())
                copy.on_validation_epoch_end()
                values = log.values()
    finally:
        del seen["callback_metrics"], seen["logged_metrics"], seen["state"], seen["evaluating"]
    return dict(zip(values, map(float, to_host([*values.values()])), strict=True))


def _set_flags(copy: Any, mode: bool = True) -> Any:
    """Only the flags are put back afterwards, so nothing else that ``train`` does may happen."""
    for module in copy.modules():
        module.training = mode
    return copy


def _names(copy: Any) -> tuple[str, ...]:
    return getattr(getattr(copy.on_validation_epoch_end, "__code__", None), "co_names", ())


def _alone(data: Any, *args: Any, **kwargs: Any) -> Any:
    """A copy has all of its fold's rows."""
    return data


class _Log:
    """Takes the place of ``self.log``, and reduces over an epoch as Lightning does."""

    def __init__(self) -> None:
        self.rows = 1
        self._entries: dict[str, list[tuple[Tensor, int]]] = {}
        self._reductions: dict[str, Any] = {}
        self._metrics: dict[str, Metric] = {}

    def __call__(self, name: str, value: Any, *_: Any, **options: Any) -> None:
        if isinstance(value, Metric):
            self._metrics[name] = value
            return
        number = torch.as_tensor(value).detach().reshape(())
        number = number.to(torch.promote_types(number.dtype, torch.float32))
        self._entries.setdefault(name, []).append((number, options.get("batch_size") or self.rows))
        self._reductions[name] = _SUMS.get(options.get("reduce_fx"))

    def several(
        self, values: Mapping[str, Any] | MetricCollection, *_: Any, **options: Any
    ) -> None:
        for name, value in values.items():
            self(name, value, **options)

    def values(self) -> dict[str, Tensor]:
        found = {name: metric.compute().reshape(()) for name, metric in self._metrics.items()}
        for name, entries in self._entries.items():
            if reduction := self._reductions[name]:
                found[name] = reduction(number for number, _ in entries)
            else:
                total = sum(number * rows for number, rows in entries)
                found[name] = total / sum(rows for _, rows in entries)
        return found
