"""The optimiser and its schedule: the usual ones, or a user's own."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from otfs_torch.errors import InputError, choice

Factory = Callable[[Any], Any]


@dataclass(frozen=True)
class Recipe:
    """Makers of an `optimizer` from parameters, and of a `scheduler` from that. None is AdamW, and a cosine decay.

    Attributes:
        interval: after what a scheduler of one's own steps: each `epoch`, or each `step`.
    """

    optimizer: Factory | None = None
    scheduler: Factory | None = None
    interval: str = "epoch"

    def __post_init__(self) -> None:
        choice("scheduler.interval", self.interval, ("epoch", "step"))

    def configured(self, parameters: Iterable[nn.Parameter], rate: float, decay: float, steps: int) -> dict[str, Any]:
        """What Lightning asks for, in a run of so many `steps`."""
        if self.optimizer is None:
            optimizer = torch.optim.AdamW(parameters, rate, weight_decay=decay)
        elif not isinstance(optimizer := _made("optimizer", self.optimizer, parameters), torch.optim.Optimizer):
            raise InputError(f"optimizer must name a torch optimiser, not {type(optimizer).__name__}")
        if self.scheduler is None:
            cosine = LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * step / steps)) / 2)
            return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}
        scheduler = _made("scheduler", self.scheduler, optimizer)
        watched = {"monitor": "val_loss"} if isinstance(scheduler, ReduceLROnPlateau) else {"interval": self.interval}
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler} | watched}


def _made(what: str, factory: Factory, argument: Any) -> Any:
    try:
        return factory(argument)
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot build the {what}: {error}") from error
