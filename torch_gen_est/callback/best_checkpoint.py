"""Making Lightning's "best" checkpoint hold the weights that ``restore_best`` has put back.

A ``ModelCheckpoint`` with no monitor, which is the default, calls its last file the best. That file
is left as it is, and the restored weights go into a new one beside it.
"""

from itertools import chain, count
from typing import Any

from torch_gen_est.callback import private
from torch_gen_est.callback.namespaces import is_a


def unranked_saver(trainer: Any) -> Any:
    """Return the callback behind ``ckpt_path="best"``, if it has saved and monitors nothing."""
    saver = trainer.checkpoint_callback
    is_unranked = is_a(saver, "ModelCheckpoint") and saver.monitor is None
    return saver if is_unranked and saver.best_model_path else None


def save_as_best(saver: Any, trainer: Any, step: int | None) -> None:
    """Save the model under a name that is free. Every rank must call this."""
    versions = chain([None], count(saver.STARTING_VERSION))
    paths = (saver.format_checkpoint_name({}, f"best-step={step}", ver) for ver in versions)
    # The path is set first, because loading the file sets it to what the file says.
    saver.best_model_path = next(path for path in paths if not saver.file_exists(path, trainer))
    private.save_through(saver, trainer, saver.best_model_path)
