"""From a composed config to the objects that a command works with."""

import ctypes
import dataclasses
import os
import sys
from collections.abc import Mapping
from typing import Any

import torch

from otfs_torch.channel import Scenario
from otfs_torch.errors import InputError, choice, whole
from otfs_torch.receivers.loading import instantiate
from otfs_torch.waveform import Frame

Config = Mapping[str, Any]
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3


def build_frame(config: Config) -> Frame:
    """The frame of a `frame` config, fitted to `max_delay_s` and `max_doppler_hz` if it has them."""
    options = dict(config)
    delay, doppler = options.pop("max_delay_s", None), options.pop("max_doppler_hz", None)
    if unknown := options.keys() - {field.name for field in dataclasses.fields(Frame)}:
        raise InputError(f"unknown setting frame.{min(unknown)}")
    if delay is None and doppler is None:
        return Frame(**options)
    if delay is None or doppler is None:
        raise InputError("give both frame.max_delay_s and frame.max_doppler_hz, or neither")
    options.update(guard=(0, 0), pilot_region=(0, 0))  # Those of the preset need not fit this grid.
    return Frame(**options).fitted_to(delay, doppler)


def build_scenario(config: Config) -> Scenario:
    """The scenario of a `scenario` config."""
    scenario: Scenario = instantiate(config, "scenario")
    return scenario


def prepare(config: Config) -> torch.Tensor:
    """Set this process up for `threads`, and return an empty tensor of the config's `device` and `precision`."""
    if config["threads"] is not None:
        torch.set_num_threads(whole("threads", config["threads"], 1, 4 * (os.cpu_count() or 1)))
    # Keep freed memory for the next chunk: faulting it in again costs more than the arithmetic on it.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, value in ((_M_MMAP_THRESHOLD, 32 << 20), (_M_TRIM_THRESHOLD, 1 << 30), (_M_TOP_PAD, 64 << 20)):
            mallopt(option, value)
    single = choice("precision", config["precision"], ("single", "double")) == "single"
    try:
        like = torch.zeros(1, dtype=torch.complex64 if single else torch.complex128, device=str(config["device"]))
        like.cpu()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise InputError(f"device={config['device']} cannot be used: {str(error).splitlines()[0]}") from None
    return like[:0]
