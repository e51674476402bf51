"""The checkpoint format, and whether a saved run is the one now being resumed."""

from typing import Any

from torch import nn

from torch_gen_est.base.errors import Cause, UnsupportedSetupError, refusal
from torch_gen_est.engine.options import Options

FORMAT = 1
START_OVER = "train from freshly initialised weights"
TRAINED_BEFORE = (
    "These weights were trained before, and the estimate starts anew: it is too low if they have "
    "seen any of these rows. If so, go on from a checkpoint with fit(ckpt_path=...), or "
    f"{START_OVER}."
)


def identity(model: nn.Module, options: Options) -> dict[str, Any]:
    """What must not change between a run and its continuation."""
    return {
        "method": options.method,
        "folds": options.folds,
        "blocks": options.blocks,
        "tracked_rows": options.tracked_rows,
        "grouped": options.groups is not None,
        "shapes": {name: list(parameter.shape) for name, parameter in model.named_parameters()},
    }


def check_format(state: dict[str, Any]) -> None:
    found = state.get("format")
    if not isinstance(found, int) or not 1 <= found <= FORMAT:
        raise refusal(
            f"the checkpoint holds the estimator's state in format {found!r}, which is newer than "
            f"or unknown to this release (format {FORMAT})",
            "upgrade torch_gen_est",
        )


def check_identity(saved: dict[str, Any], current: dict[str, Any]) -> None:
    causes = [
        Cause(
            f"the run began with {name}={saved[name]!r}, and now has {current[name]!r}",
            f"keep the earlier setting, or {START_OVER}",
        )
        for name in current
        if name != "shapes" and saved[name] != current[name]
    ]
    before, now = saved["shapes"], current["shapes"]
    for name in [name for name in {**before, **now} if before.get(name) != now.get(name)][:1]:
        causes.append(
            Cause(
                f"the saved state is for another architecture: {name} was "
                f"{before.get(name, 'absent')} and is now {now.get(name, 'absent')}",
                f"use the model that wrote the checkpoint, or {START_OVER}",
            )
        )
    if causes:
        raise UnsupportedSetupError(causes, "Cannot continue the earlier estimate")


def other_loss(name: str, step: int) -> str:
    return (
        f"The loss ({name}) is not the one that the earlier run logged, or has other options. So "
        f"errors up to step {step} cannot be compared with later ones: the best step is chosen "
        "anew, and the scores that EarlyStopping and ModelCheckpoint remember mislead. To log one "
        "error throughout, pass it as loss= from the start."
    )


def other_data(found: int, expected: int) -> UnsupportedSetupError:
    return refusal(
        f"the earlier run trained on other data: only {found} of its {expected} rows are in this "
        "training set",
        f"use the same rows, preprocessing and precision as before, or {START_OVER}",
    )
