"""Telling whether a callback reads our keys: from what it holds, and from what it looks up."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any, NamedTuple

from torch import nn
from torch.utils.data import Dataset

from torch_gen_est.base.reach import code_in, explore, is_user_module
from torch_gen_est.callback import private
from torch_gen_est.callback.namespaces import is_a

_METRICS = {"callback_metrics", "logged_metrics", "progress_bar_metrics"}
_FIELD = re.compile(r"\{\w*\}|%s")


class Clues(NamedTuple):
    """What the objects and the code of a callback say about its use of our keys.

    Attributes:
        key: One of our keys that it holds or that its code spells out, if there is one.
        reads_metrics: Whether it has code that reads the Trainer's metrics.
        builtins: Lightning's stoppers and checkpoints on our keys, among it and what it wraps.
        texts: The strings that it holds or spells out, from which it may build a key.
    """

    key: str | None
    reads_metrics: bool
    builtins: list[Any]
    texts: set[str]


def find_clues(root: object, is_key: Callable[[object], bool]) -> Clues:
    """Search ``root`` for clues. The search enters no other model, data set or Trainer."""

    def is_closed(value: object) -> bool:
        is_large = issubclass(type(value), nn.Module | Dataset) or is_a(value, "Trainer")
        return is_large and value is not root

    texts: list[object] = []
    reads_metrics, builtins = False, []
    for value, links in explore([root], is_closed, lambda value: is_a(value, "LambdaCallback")):
        texts += [part for link in links for part in (link.key, link.value)]
        if type(value) is FunctionType and is_user_module(value.__globals__.get("__name__")):
            for code in code_in(value.__code__):
                reads_metrics |= not _METRICS.isdisjoint(code.co_names)
                for constant in code.co_consts:
                    texts += constant if type(constant) in (tuple, frozenset) else [constant]
        elif is_stopper_or_checkpoint(value) and is_key(getattr(value, "monitor", None)):
            builtins.append(value)
            texts.append(value.monitor)
    key: Any = next(filter(is_key, texts), None)
    strings = {text for text in texts if type(text) is str}
    return Clues(key, reads_metrics or bool(builtins), builtins, strings)


def pieces_of(texts: Iterable[str]) -> set[str]:
    """The parts of these strings that lie between the fields of a format."""
    return {piece for text in texts for piece in _FIELD.split(text) if piece}


def can_spell(key: str, pieces: Collection[str]) -> bool:
    """Whether some of the ``pieces``, when joined, give a string that starts with ``key``."""
    return any(
        piece.startswith(key) or (key.startswith(piece) and can_spell(key[len(piece) :], pieces))
        for piece in pieces
    )


def is_stopper_or_checkpoint(value: object) -> bool:
    """Whether this is an ``EarlyStopping`` or a ``ModelCheckpoint``."""
    return is_a(value, "EarlyStopping") or is_a(value, "ModelCheckpoint")


@contextmanager
def noting_reads(trainer: Any) -> Iterator[list[object]]:
    """A context that lists the keys which are looked up in ``trainer.callback_metrics``."""
    real = trainer.callback_metrics
    noting = _NotingDict(real)
    private.set_callback_metrics(trainer, noting)
    try:
        yield noting.reads
    finally:
        real.clear()
        real.update(dict.items(noting))
        private.set_callback_metrics(trainer, real)


class _NotingDict(dict[str, Any]):
    """A dict that notes which keys are read. Going through it or copying it reads them all."""

    def __init__(self, values: dict[str, Any]) -> None:
        super().__init__(values)
        self.reads: list[object] = []

    def __getitem__(self, key: str) -> Any:
        self.reads.append(key)
        return super().__getitem__(key)

    def get(self, key: str, default: Any = None) -> Any:
        self.reads.append(key)
        return super().get(key, default)

    def __iter__(self) -> Iterator[str]:
        self.reads += self.keys()
        return super().__iter__()

    def items(self) -> Any:
        self.reads += self.keys()
        return super().items()

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (list(self.items()),)
