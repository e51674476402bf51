"""Telling the user that Lightning's "best" checkpoint does not hold the restored weights.

A ``ModelCheckpoint`` with no monitor, which is the default, calls its last file the best. That file
is left as it is, because users resume from it.
"""

from typing import Any

from lightning.pytorch.utilities import rank_zero_info

from torch_gen_est.base.errors import warn
from torch_gen_est.results.history import History


def announce(trainer: Any, history: History) -> None:
    """Say, as the fit ends, that the checkpoint has other weights than the model."""
    if history.best and _path(trainer):
        rank_zero_info(
            f"restore_best put back the weights of step {history.best.step}. Lightning's own "
            "checkpoint holds the last ones; trainer.save_checkpoint(path) saves these."
        )


def warn_if_loaded(trainer: Any, history: History) -> None:
    """Warn if the Trainer has just loaded that checkpoint, to test, validate or predict."""
    path, monitor = _path(trainer), history.monitor
    if history.best and path and str(trainer.ckpt_path) == path and trainer.is_global_zero:
        warn(
            'Lightning\'s "best" checkpoint is its last, as ModelCheckpoint monitors nothing. '
            f"Loading it has replaced the weights of step {history.best.step}, which restore_best "
            "had put in the model. Call model.load_state_dict(estimator.best_weights), and pass "
            "the model without ckpt_path; or train with "
            f'ModelCheckpoint(monitor="{monitor.key}", mode="{monitor.mode}").'
        )


def _path(trainer: Any) -> str | None:
    """The file that ``ckpt_path="best"`` means, if nothing was monitored to choose it."""
    saver = trainer.checkpoint_callback
    if saver is None or getattr(saver, "monitor", None) is not None:
        return None
    return str(getattr(saver, "best_model_path", "")) or None
