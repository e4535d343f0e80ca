"""Making sure that a composed config has every key that its command reads, and none that it does not."""

import re
from collections.abc import Sequence
from typing import Any

from omegaconf import DictConfig, OmegaConf

from otfs_torch.commands.choices import STORED
from otfs_torch.commands.spelling import GROUPS, key_of
from otfs_torch.config import with_own_guard
from otfs_torch.errors import InputError, check_keys
from otfs_torch.pipelines.settings import defaults_of
from otfs_torch.receivers.stored.loading import receiver_config, receiver_names
from otfs_torch.support.nested import flattened
from otfs_torch.waveform.frame import DEFAULTS

_NESTED = ("data", "loss", "frontend")


def _whole_receiver(given: dict[str, Any]) -> dict[str, Any]:
    """With the config of its weights file, if it was chosen by one. Older configs say so by `weights` alone."""
    path = given.pop(STORED, given.get("weights") if given.keys() == {"weights"} else None)
    if path is None:
        return {"name": "custom"} | given
    return receiver_config(path, {k: v for k, v in flattened(given, targets=True).items() if k != "weights" or v})


def settings_of(command: str, composed: DictConfig, words: Sequence[str]) -> dict[str, Any]:
    """The config as plain containers. One saved by an earlier release gets the defaults of the keys that it lacks."""
    config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    defaults, groups = defaults_of(command)

    nested = [f"{key}.{inner}" for key in _NESTED for inner in defaults.get(key, ())]
    nested += [f"frame.{key}" for key in DEFAULTS if "frame" in groups]
    referred_to = re.findall(r"\$\{(\w+)", OmegaConf.to_yaml(composed) + " ".join(words))
    check_keys(config, [*defaults, *groups, *nested, *referred_to], lenient=True)
    for key in (*GROUPS, *_NESTED, "optimizer", "scheduler"):
        if (
            key in (*defaults, *groups)
            and not isinstance(config.get(key, {}), dict)
            and (config[key] is not None or defaults.get(key) != {})
        ):
            raise InputError(f"{key} is a group of settings, and cannot be {config[key]!r}")
    for key in defaults.keys() & _NESTED:
        if "_target_" not in config[key] or key != "loss":
            check_keys(config[key], defaults[key], f"{key}.")
        config[key] = defaults[key] | config[key]

    if "receiver" in groups:
        config["receiver"] = _whole_receiver(config["receiver"])
    dropped = [word for word in words if re.fullmatch(r"\++receiver\.(start|layer|finish)\.\w+=null", word)]
    if dropped and (name := config["receiver"].get("name")) in receiver_names():
        receiver_config(name, {key_of(word).removeprefix("receiver."): None for word in dropped})
    if "frame" in groups:
        config["frame"] = with_own_guard(config["frame"], set(map(key_of, words)))
    return dict(defaults | config)
