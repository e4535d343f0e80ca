"""The receivers that supply another one's noise level."""

from collections.abc import Callable
from typing import Any

from torch import nn

from otfs_torch.errors import InputError, choice
from otfs_torch.support.presets import composed, folder_of, preset_names


class _NoEstimator(nn.Module):
    """Stands in for one that refuses the frame, which matters only to a caller who gives no noise level."""

    def __init__(self, reason: str) -> None:
        super().__init__()
        self.reason = reason

    def forward(self, _: object) -> None:
        raise InputError(f"give noise_var, since it cannot be estimated here: {self.reason}")


def estimator_config(name: object) -> dict[str, Any]:
    """That of the shipped receiver of this name, or of `quick`, with nothing to train."""
    name = choice("noise_estimator", name, ["quick", *preset_names("receiver")])
    config = composed(folder_of("receiver") / f"{'_quick' if name == 'quick' else name}.yaml", "receiver")
    return config if config.get("weights") else config | {"learn": []}


def estimator_or_refusal(build: Callable[[], nn.Module]) -> nn.Module:
    try:
        return build()
    except InputError as error:
        return _NoEstimator(str(error))
