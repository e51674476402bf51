"""``validate=True``: who runs the validation on the held-out rows, and when.

If the fit has no validation loader, the user's own Trainer does, as it would on a validation set.
Hooks, callbacks and schedulers then work under their usual keys. For any other estimate that is to
have the validation's values, a second Trainer runs the module's hooks quietly, and leaves no trace.
"""

import inspect
import io
from collections.abc import Callable
from contextlib import ExitStack, redirect_stdout
from functools import partial
from typing import Any

from torch import Tensor

from torch_gen_est.base.intercept import Intercept
from torch_gen_est.base.private import eagerly
from torch_gen_est.base.proxy import Proxy
from torch_gen_est.callback import private
from torch_gen_est.callback.held_out import VALIDATING, HeldOutRun
from torch_gen_est.callback.namespaces import is_a
from torch_gen_est.engine.engine import Engine

_PER_BATCH = ("on_validation_batch_start", "validation_step", "on_validation_batch_end")


class TrainersValidation:
    """Has the user's Trainer validate on the held-out rows, until :meth:`close`.

    Args:
        begin: Brings the estimate up to date, and says whether there are folds to validate.
        end: Is given each run when all its values have been logged.
    """

    def __init__(
        self,
        trainer: Any,
        engine: Engine,
        begin: Callable[[], bool],
        end: Callable[[HeldOutRun], None],
    ) -> None:
        self._trainer, self._engine, self._begin, self._end = trainer, engine, begin, end
        self._gradients: list[tuple[Tensor, Tensor | None]] = []
        self._undo = ExitStack()
        # The rows are not known yet. The sanity check, which could not do without them, is over.
        self._undo.callback(private.set_validation_loader(trainer, ()))
        self._undo.callback(private.around_validation_check(trainer, self._is_due).remove)
        self._undo.callback(Intercept(private.validation_loop(trainer), "run", self._run).remove)

    def close(self) -> None:
        self._undo.close()

    def _is_due(self, is_due: Callable[..., bool], *args: Any) -> bool:
        """Note the gradients that Lightning drops for a validation. A manual step may need them."""
        due = is_due(*args)
        parameters = self._trainer.lightning_module.parameters() if due else ()
        self._gradients = [(parameter, parameter.grad) for parameter in parameters]
        return due

    def _run(self, run_loop: Callable[[], Any]) -> Any:
        while self._gradients:
            parameter, gradient = self._gradients.pop()
            parameter.grad = gradient
        if not self._begin():
            return []
        run = HeldOutRun(self._engine)
        with run.steering(self._trainer, on_end=partial(self._end, run)):
            return run_loop()


def validate_quietly(trainer: Any, engine: Engine) -> dict[str, float]:
    """Run the module's validation on throw-away attributes, and return what it logs."""
    run, runner = HeldOutRun(engine), engine.runner
    assert engine.scorer is not None
    assert engine.context is not None
    values, context = engine.scorer.weights.current(), runner.context(engine.context.counters)
    found: dict[str, float] = {}
    with eagerly(), runner.lend(values, context), redirect_stdout(io.StringIO()), VALIDATING:
        quiet = _attach_quiet_trainer(trainer)
        with run.steering(quiet, on_end=lambda: found.update(run.results())):
            private.validation_loop(quiet).run()
    return found


def _attach_quiet_trainer(trainer: Any) -> Any:
    """Give the lent module a Trainer that it can log to, but through which it changes nothing."""
    module = trainer.lightning_module
    inert = module.trainer  # A lent module has a stand-in, with idle optimizers and mute loggers.
    idle = {"optimizers": inert.optimizers, "lr_scheduler_configs": inert.lr_scheduler_configs}
    quiet = private.detached_trainer(trainer, Proxy(trainer.strategy, **idle))
    quiet.loggers, quiet.save_checkpoint = inert.loggers, inert.save_checkpoint
    for layer in module.modules():
        if is_a(layer, "LightningModule"):
            private.set_trainer(layer, quiet)
            for silenced in ("log", "log_dict", "all_gather"):
                vars(layer).pop(silenced, None)
    for name in _PER_BATCH:  # These may have been written for several validation loaders.
        hook = getattr(module, name)
        index = inspect.signature(hook).parameters.get("dataloader_idx")
        if index and index.default is index.empty:
            vars(module)[name] = partial(hook, dataloader_idx=0)
    return quiet
