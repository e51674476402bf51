"""Which logged value chooses the best step."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from torchmetrics import Metric

from torch_gen_est.base.arguments import check_choice
from torch_gen_est.results.errors import ERROR_NAMES, SEARCH_ERROR

Mode = Literal["min", "max"]
_ONSAGER_NAMES = ("correction_size", "first_layer_distance")


@dataclass(frozen=True)
class Monitor:
    """The user's ``monitor=`` and ``mode=``. Pickled callbacks hold one of these.

    Attributes:
        name: The key without its prefix.
        chosen: Whether the user named the key.
        guessed: Whether ``mode`` is only the default, for a key whose direction is unknown.
    """

    name: str = "test_error"
    mode: Mode = "min"
    prefix: str = "est_"
    chosen: bool = False
    guessed: bool = False

    @property
    def key(self) -> str:
        return self.prefix + self.name

    @property
    def meaning(self) -> str:
        """What makes a step the best, such as "highest est_test_f1"."""
        return f"{'lowest' if self.mode == 'min' else 'highest'} {self.key}"

    @property
    def follows_loss(self) -> bool:
        """Whether the value is made of the loss, so that it changes its meaning with that."""
        return self.name in ERROR_NAMES

    def prefers(self, value: float, other: float) -> bool:
        """Whether ``value`` is strictly better, so that a tie goes to the earlier step."""
        return value < other if self.mode == "min" else value > other

    def following(self, watched: Iterable[tuple[str, Mode]]) -> "Monitor":
        """Replace a guessed mode by the first that others give for the key."""
        modes = [mode for key, mode in watched if name_of(key, self.prefix) == self.name]
        return replace(self, mode=modes[0], guessed=False) if self.guessed and modes else self

    def listed(self, names: Collection[str]) -> str:
        """These names as keys, for a message."""
        return ", ".join(self.prefix + name for name in names)


def name_of(key: str, prefix: str) -> str:
    """The name of the value that is logged under ``key``.

    >>> name_of("est_test_error_step", "est_"), name_of("est_val_step", "est_")
    ('test_error', 'val_step')
    """
    name = key.removeprefix(prefix)
    if name == SEARCH_ERROR:  # The best of all candidates is chosen by their test errors.
        return "test_error"
    without_suffix = name.removesuffix("_step")
    return without_suffix if without_suffix in (*ERROR_NAMES, *_ONSAGER_NAMES) else name


def make_monitor(
    key: str | None,
    mode: Mode | None,
    prefix: str,
    metrics: Mapping[str, Metric],
    validates: bool,
    searches: bool = False,
) -> Monitor:
    """Check ``monitor=`` and ``mode=``, as far as that can be done before anything is logged.

    If the run ``validates``, any other key is taken for the validation's, with or without prefix.
    """
    check_choice("mode", mode, ("min", "max", None))
    if key is None:
        if mode == "max":
            raise ValueError(
                'mode="max" would keep the highest test error. Name a key as monitor=.'
            )
        return Monitor(prefix=prefix)
    if not isinstance(key, str):
        raise TypeError(f"monitor must be one of the logged keys, not {key!r}.")
    name = name_of(key, prefix)
    metrics = {f"test_{own}": metric for own, metric in metrics.items()}
    # A metric with several values, such as one for each class, logs each under a longer name.
    owners = [own for own in metrics if name == own or name.startswith(f"{own}_")]
    is_ours = name in (*ERROR_NAMES, *_ONSAGER_NAMES) or owners
    if validates and searches and not is_ours:
        raise ValueError(
            f"monitor={key!r} cannot choose among the candidates of search=, as only your own "
            "setting is validated. Pass that metric in metrics=, and monitor its key."
        )
    if not (validates or (key.startswith(prefix) and is_ours)):
        known = Monitor(prefix=prefix).listed([*ERROR_NAMES, *metrics])
        raise ValueError(
            f"monitor={key!r} is not a key that the estimator logs. Choose one of {known}. For "
            "another metric, pass it in metrics=; or log it in validation_step and pass "
            "validate=True."
        )
    higher_is_better = metrics[max(owners, key=len)].higher_is_better if owners else None
    guessed = mode is None and higher_is_better is None and name not in ERROR_NAMES
    mode = mode or ("max" if higher_is_better else "min")
    return Monitor(name, mode, prefix, chosen=True, guessed=guessed)
