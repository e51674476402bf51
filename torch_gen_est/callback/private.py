"""The only uses of Lightning's private attributes: some callbacks do not publish these."""

from typing import Any

from torch.optim.swa_utils import AveragedModel


def checks_at_epoch_end(early_stopping: Any) -> bool:
    return bool(early_stopping._check_on_train_epoch_end)


def saves_at_epoch_end(checkpoint: Any) -> bool | None:
    """None if the user left it to Lightning."""
    return checkpoint._save_on_train_epoch_end


def step_interval(checkpoint: Any) -> int:
    """Zero unless it saves every so many steps."""
    return checkpoint._every_n_train_steps


def saves_by_clock(checkpoint: Any) -> bool:
    return checkpoint._train_time_interval is not None


def average_model(averaging: Any) -> Any:
    """The copy of the module in which a weight-averaging callback keeps its average."""
    model = averaging._average_model
    return model.module if isinstance(model, AveragedModel) else model
