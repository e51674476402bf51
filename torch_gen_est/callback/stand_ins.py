"""What a copy of the module gets in place of the Trainer and its loggers."""

from typing import Any

from torch_gen_est.base.errors import refusal
from torch_gen_est.base.proxy import Proxy
from torch_gen_est.replica.inert import Sink, idle


class TrainerStandIn(Proxy):
    """A copy's ``self.trainer``. The copy can read it, but can neither log nor change anything.

    Attributes:
        own_optimizer: The optimizer of the copy that is optimizing manually, while one is.
    """

    def __init__(self, trainer: Any) -> None:
        loggers = [muted(logger) for logger in trainer.loggers]
        collectives = ["all_gather", "barrier", "broadcast", "reduce"]
        refused = dict.fromkeys(collectives, refuse_collective) if trainer.world_size > 1 else {}
        super().__init__(
            trainer,
            loggers=loggers,
            logger=loggers[0] if loggers else None,
            datamodule=None if trainer.datamodule is None else Proxy(trainer.datamodule),
            strategy=Proxy(trainer.strategy, **refused),
            log_dir=trainer.log_dir,  # Reading it is a collective, so it is read once, here.
            save_checkpoint=Sink(),
        )
        self.own_optimizer: Any = None

    @property
    def optimizers(self) -> list[Proxy]:
        if self.own_optimizer:
            return [self.own_optimizer]
        return [idle(optimizer) for optimizer in self.__wrapped__.optimizers]

    @property
    def lr_scheduler_configs(self) -> list[Proxy]:
        configs = self.__wrapped__.lr_scheduler_configs
        return [Proxy(config, scheduler=idle(config.scheduler)) for config in configs]


def muted(logger: object) -> Proxy:
    """A stand-in for a logger that writes nothing."""
    methods = [name for name in dir(type(logger)) if name.startswith("log_") and name != "log_dir"]
    return Proxy(logger, **dict.fromkeys(["experiment", "save", *methods], Sink()))


def refuse_collective(*args: Any, **kwargs: Any) -> None:
    """Takes the place of a call that all ranks must make together."""
    raise refusal(
        "the training step exchanges data between ranks (all_gather), which a copy cannot join",
        "move that to on_train_batch_end, or use one device",
    )
