"""The optimiser and its schedule: the usual ones, or a user's own."""

import math
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.optim.lr_scheduler import CyclicLR, LambdaLR, OneCycleLR, ReduceLROnPlateau

from otfs_torch.errors import InputError, choice

Factory = Callable[[Any], Any]


@dataclass(frozen=True)
class Recipe:
    """Makers of an `optimizer` from parameters, and of a `scheduler` from that. None is AdamW, and a cosine decay.

    Attributes:
        interval: after what a scheduler of one's own steps: each `epoch`, or each `step`. None is each step for
            the cyclic schedulers, which are made for that, and otherwise each epoch.
    """

    optimizer: Factory | None = None
    scheduler: Factory | None = None
    interval: str | None = None

    def __post_init__(self) -> None:
        choice("scheduler.interval", self.interval or "epoch", ("epoch", "step"))

    def configured(self, parameters: Iterable[nn.Parameter], rate: float, decay: float, steps: float) -> dict[str, Any]:
        """What Lightning asks for, in a run of so many `steps`. Without an end, the rate does not decay."""
        if self.optimizer is None:
            optimizer = torch.optim.AdamW(parameters, rate, weight_decay=decay)
        elif not isinstance(optimizer := _made("optimizer", self.optimizer, parameters), torch.optim.Optimizer):
            raise InputError(f"optimizer must name a torch optimiser, not {type(optimizer).__name__}")
        if self.scheduler is None:
            cosine = LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * step / steps)) / 2)
            return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}
        scheduler = _made("scheduler", self.scheduler, optimizer)
        if isinstance(scheduler, ReduceLROnPlateau):  # Lightning only keeps its state, and the module steps it.
            never = {"monitor": "val_loss", "frequency": sys.maxsize}
            return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler} | never}
        interval = self.interval or ("step" if isinstance(scheduler, OneCycleLR | CyclicLR) else "epoch")
        if isinstance(scheduler, OneCycleLR) and interval == "step" and scheduler.total_steps < steps:
            raise InputError(f"OneCycleLR ends after {scheduler.total_steps} steps, and this run takes {steps}")
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": interval}}


def _made(what: str, factory: Factory, argument: Any) -> Any:
    try:
        return factory(argument)
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot build the {what}: {error}") from error
