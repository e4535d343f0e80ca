"""From a composed config to the objects that a command works with."""

import dataclasses
import os
from collections.abc import Collection, Mapping
from itertools import chain
from typing import Any

import torch

from otfs_torch.channel import Array, Clutter, Hardware, Interferer, Scenario
from otfs_torch.channel.array import several
from otfs_torch.channel.transmitters import Unequal
from otfs_torch.coding import Coding, load_code
from otfs_torch.errors import InputError, check_keys, choice, pair, whole
from otfs_torch.receivers import Receiver, build_receiver
from otfs_torch.receivers.loop.registry import instantiate
from otfs_torch.support.presets import overridden, preset
from otfs_torch.support.randomness import seeded
from otfs_torch.waveform import Frame, Layout
from otfs_torch.waveform.frame import DEFAULTS
from otfs_torch.waveform.frame_settings import LAYOUT_KEYS, checked_layout

Config = Mapping[str, Any]
_DERIVED = ("pilot_region", "guard", "delay_window", "doppler_window")
_INITIAL_WEIGHTS = 1 << 31  # A key for random numbers that no block of frames has.


def build_frame(config: Config) -> Frame:
    """The frame of a `frame` config, fitted to `max_delay_s` and `max_doppler_hz` if it has them."""
    options = {"region_given": False, **config}
    delay = options.pop("max_delay_s", None)
    doppler = options.pop("max_doppler_hz", None)
    if isinstance(options.get("waveform"), Mapping):
        options["waveform"] = instantiate(options["waveform"], "waveform")
    check_keys(options, [*DEFAULTS, "region_given"], "frame.")
    if delay is None and doppler is None:
        return Frame(**options)
    if delay is None or doppler is None:
        raise InputError("give both frame.max_delay_s and frame.max_doppler_hz, or neither")
    options["delay_window"] = options["doppler_window"] = (0, 0.5)  # Those of the preset need not fit this grid.
    if options.get("layout", "embedded") == "embedded":
        options.update(guard=(0, 0), pilot_region=(0, 0))
    return Frame(**options).fitted_to(delay, doppler)


def build_sounding(config: Config, frame: Frame) -> Frame | None:
    """The frame with a pilot alone that precedes each data `frame`, if the config has a `sounding` layout."""
    if (layout := config.get("sounding")) is None:
        return None
    frame.check_one_transmitter("sounding=")
    unread = {"pilot_phase", "layout", "zero_rows", "modulation", "mapping", "M", "N", *chain(*LAYOUT_KEYS.values())}
    shared = {key: getattr(frame, key) for key in DEFAULTS if key not in unread}
    if not isinstance(layout := checked_layout("sounding", layout), Layout):
        raise InputError("sounding= is the layout file of a frame with a pilot alone")
    if 0 < (padding := frame.M - len(layout.data)) <= frame.zero_rows:  # The frame has taken its padding in as rows.
        shared |= {"block_padding": padding, "subcarrier_spacing": frame.sample_rate / len(layout.data)}
    sounding = Frame(**shared, layout=layout, pilot_phase=config["frame"].get("pilot_phase", 0.0))
    if sounding.num_symbols or not sounding.pilot_energy:
        raise InputError("sounding= is the layout of a frame with a pilot alone: its `data` must be all zeros")
    if (sounding.M, sounding.N, sounding.length) != (frame.M, frame.N, frame.length):
        raise InputError(f"the sounding frame is {sounding.M} x {sounding.N}, and the data frame {frame.M} x {frame.N}")
    return sounding


def with_own_guard(config: Config, typed: Collection[str]) -> dict[str, Any]:
    """A `frame` config in which the user's guard, pilot region and windows win over those that would be derived."""
    if config.get("max_delay_s") is None:
        return dict(config)
    # A saved config spells out every key, so there only a value other than the default is the user's own.
    spelled = () if "frame.max_delay_s" in typed else typed
    own = {k: config[k] for k in _DERIVED if f"frame.{k}" in spelled or config[k] != list(getattr(Frame, k))}
    if not own:
        return dict(config)
    fitted = build_frame({key: value for key, value in config.items() if key not in own})
    derived = {key: list(getattr(fitted, key)) for key in _DERIVED}
    if "guard" in own:
        reaches = zip(fitted.pilot_region, pair("frame.guard", own["guard"]), strict=True)
        derived["pilot_region"] = [min(region, g) if isinstance(g, int) else region for region, g in reaches]
    return {**config, **derived, **own, "max_delay_s": None, "max_doppler_hz": None}


def build_scenario(config: Config) -> Scenario:
    """The scenario of a `scenario` config."""
    scenario: Scenario = instantiate({key: value for key, value in config.items() if key != "powers_db"}, "scenario")
    return scenario if config.get("powers_db") is None else Unequal(scenario, config["powers_db"])


def build_clutter(config: Config) -> Clutter | None:
    """The clutter of a command's config, if it has any."""
    if not (settings := dict(config.get("clutter") or {})):
        return None
    if "scenario" not in settings:
        raise InputError(f"clutter.{min(settings)} needs a kind of clutter, such as clutter=moving")
    name, power_db = settings.pop("scenario"), settings.pop("power_db")
    return Clutter(build_scenario(overridden(preset("scenario", name), settings, "clutter")), power_db)


def build_hardware(config: Config) -> Hardware | None:
    """The impairments of a command's config; None if they are ideal."""
    parts = (config.get("hardware") or {}).items()
    return Hardware(**{k: instantiate(v, "hardware") if isinstance(v, Mapping) else v for k, v in parts}) or None


def build_interferer(config: Config) -> Interferer | None:
    """The interferer of a command's config, if it has one."""
    if not (settings := config.get("interferer")):
        return None
    if "_target_" not in settings:
        raise InputError(f"interferer.{min(settings)} needs a kind of interferer, such as interferer=clicks")
    if not isinstance(interferer := instantiate(settings, "interferer"), Interferer):
        raise InputError(f"interferer._target_ must name a subclass of Interferer, not {type(interferer).__name__}")
    return interferer


def build_array(config: Config) -> Array | None:
    """The antennas of a command's config; None if it states none, or one."""
    options = {key: value for key, value in (config.get("array") or {}).items() if value is not None}
    check_keys(options, [field.name for field in dataclasses.fields(Array)], "array.")
    return several(Array(**options)) if options else None


def build_code(config: Config) -> Coding | None:
    """The coding of a command's config; None if the bits go out as they are."""
    if isinstance(given := config.get("code") or None, Mapping) and isinstance(given.get("own"), Mapping):
        given = {**given, "own": instantiate(given["own"], "code")}
    return load_code(given)


def load_frame(name: str = "paper", **overrides: Any) -> Frame:
    """The frame that `frame=NAME` gives on the command line, with other values for some of its keys."""
    config = preset("frame", name) | {"region_given": "pilot_region" in overrides} | overrides
    return build_frame(with_own_guard(config, [f"frame.{key}" for key in overrides]))


def load_scenario(name: str = "targets", **overrides: Any) -> Scenario:
    """The scenario of `scenario=NAME`."""
    return build_scenario(preset("scenario", name) | overrides)


def load_clutter(name: str, **overrides: Any) -> Clutter | None:
    """The clutter of `clutter=NAME`, with its `power_db` and the keys of its scenario; None for `none`."""
    return build_clutter({"clutter": preset("clutter", name) | overrides})


def load_hardware(name: str, **overrides: Any) -> Hardware | None:
    """The impairments of `hardware=NAME`, with overrides by dotted key; None if they are ideal."""
    return build_hardware({"hardware": overridden(preset("hardware", name), overrides, name)})


def load_interferer(name: str, **overrides: Any) -> Interferer | None:
    """The interferer of `interferer=NAME`; None for `none`."""
    paths = {key: os.fspath(value) for key, value in overrides.items() if isinstance(value, os.PathLike)}
    settings = preset("interferer", name) | overrides | paths
    if settings.get("path") == "???":
        raise InputError("a recording as an interferer needs its path=")
    return build_interferer({"interferer": settings})


def receiver_of(config: Config, frame: Frame, array: Array | None) -> Receiver:
    """The receiver of a command's config. The `seed` also draws the initial weights of a user's own network."""
    with seeded(config.get("seed", 0), _INITIAL_WEIGHTS):
        return build_receiver(config["receiver"], frame, array, build_code(config))


def thread_count(config: Config) -> int | None:
    """The config's `threads`; None leaves torch's own choice."""
    threads = config.get("threads")
    return None if threads is None else whole("threads", threads, 1, 4 * (os.cpu_count() or 1))


def tensor_type(config: Config) -> torch.Tensor:
    """An empty tensor of the config's `device` and `precision`."""
    single = choice("precision", config["precision"] or "double", ("single", "double")) == "single"
    if str(config["device"]).startswith("mps") and not single:
        raise InputError("device=mps has no double precision: give precision=single")
    if str(config["device"]).startswith("mps") and (receiver := config.get("receiver") or {}).get("double"):
        raise InputError(
            f"{receiver.get('name')} computes in double precision, which device=mps lacks: use receiver=neural"
        )
    try:
        like = torch.zeros(1, dtype=torch.complex64 if single else torch.complex128, device=str(config["device"]))
        like.cpu()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise InputError(f"device={config['device']} cannot be used: {str(error).splitlines()[0]}") from None
    return like[:0]


def worker_count(config: Config) -> object:
    """The config's `workers`. A GPU is one device, which one process keeps busy."""
    return 1 if config["workers"] is None and config.get("device", "cpu") != "cpu" else config["workers"]


def link_of(config: Config) -> dict[str, Any]:
    """All that lies between bits and samples but for frame and scenario, as arguments of `draw_frames`."""
    builders: dict[str, Any] = {"array": build_array, "code": build_code, "hardware": build_hardware}
    builders |= {"interferer": build_interferer, "clutter": build_clutter}
    return {key: build(config) for key, build in builders.items()} | {key: config[key] for key in ("sequence", "drift")}
