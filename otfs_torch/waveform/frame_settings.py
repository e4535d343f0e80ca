"""Checking a frame's settings, one by one and against each other."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from otfs_torch.errors import InputError, choice, number, pair, positive, warn, whole
from otfs_torch.waveform.constellation import BITS_PER_SYMBOL, MAPPINGS
from otfs_torch.waveform.layout import MAX_CELLS, MAX_TRANSMITTERS, Layout
from otfs_torch.waveform.own_transform import STORED, Known, Transform
from otfs_torch.waveform.pulses import PULSES

Check = Callable[[str, Any], Any]

# The keys that only some of the named layouts read.
LAYOUT_KEYS = {
    "embedded": ("pilot", "pilot_amplitude", "guard"),
    "spread": ("pilot_power", "chirp"),
    "scattered": ("pilot_spacing", "pilot_amplitude"),
}


def _one_of(*options: str) -> Check:
    return lambda key, value: choice(key, str(value).lower().replace("centered", "centred"), options)


def _both(check: Check) -> Check:
    return lambda key, value: tuple(check(key, item) for item in pair(key, value))


def _optional(check: Check) -> Check:
    return lambda key, value: None if value is None else check(key, value)


def _reach(key: str, value: Any) -> int | str:
    return "all" if str(value).lower() == "all" else whole(key, value)


def _lengths(key: str, value: Any) -> tuple[int, ...]:
    if not isinstance(value, list | tuple) or not value:
        raise InputError(f"{key} must be a list of whole numbers, not {value!r}")
    return tuple(whole(key, item, 0, MAX_CELLS) for item in value)


def _with_one_prefix(settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """With a list of block prefixes as the least of them, and what each has beyond that."""
    if not isinstance(settings["block_prefix"], list | tuple):
        return settings
    lengths = _lengths("frame.block_prefix", settings["block_prefix"])
    longer = tuple(length - min(lengths) for length in lengths)
    return {**settings, "block_prefix": min(lengths), "longer_prefixes": longer if any(longer) else None}


def checked_layout(key: str, value: Any) -> str | Layout:
    if isinstance(value, Layout):
        return value
    if isinstance(value, Mapping):
        return Layout.from_dict(value)
    if Path(str(value)).suffix.lower() in (".npz", ".mat"):
        return Layout.read(str(value))
    return choice(key, value, (*LAYOUT_KEYS, "an .npz or .mat file"))


def _waveform(key: str, value: Any) -> Any:
    if isinstance(value, str):
        return Known(value) if value.startswith(STORED) else choice(key, value, ("otfs", "ofdm", "afdm", "zp_ofdm"))
    if not isinstance(value, Transform | Known):
        raise InputError(f"{key} must be otfs, ofdm, afdm, or have to_samples, to_grid and cells_alike, not {value!r}")
    return value


_CHECKS: dict[str, Check] = {
    **dict.fromkeys(("M", "N"), partial(whole, low=1)),
    **dict.fromkeys(("prefix", "zero_rows", "block_prefix", "padding", "block_padding"), whole),
    **dict.fromkeys(("subcarrier_spacing", "carrier_frequency", "pilot_power", "wave_speed"), positive),
    **dict.fromkeys(("pilot_phase", "chirp"), number),
    **dict.fromkeys(("band", "time"), _one_of("one_sided", "centred")),
    **dict.fromkeys(("delay_pulse", "doppler_pulse"), _one_of(*PULSES)),
    **dict.fromkeys(("delay_window", "doppler_window"), _both(number)),
    "modulation": lambda _, value: choice("modulation", value, BITS_PER_SYMBOL),
    "longer_prefixes": _optional(_lengths),
    "pilot": _optional(_both(whole)),
    "pilot_amplitude": _optional(positive),
    "pilot_region": _both(whole),
    "pilot_spacing": _both(partial(whole, low=1)),
    "guard": _both(_reach),
    "layout": checked_layout,
    "mapping": _one_of(*MAPPINGS),
    "fill": _one_of("rows", "columns"),
    "rolloff": partial(number, low=0.01, high=1),
    "waveform": _waveform,
    "chirp_rates": _optional(_both(number)),
    "transmitters": partial(whole, low=1, high=MAX_TRANSMITTERS),
}


def cleaned(settings: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The settings in their one spelling. One that this frame would not read is refused."""
    clean = {key: _CHECKS[key](f"frame.{key}", value) for key, value in _with_one_prefix(settings).items()}
    changed = [key for key in clean if clean[key] != defaults[key]]
    layout = clean["layout"]
    unread = {key for keys in LAYOUT_KEYS.values() for key in keys} - set(LAYOUT_KEYS.get(layout, ()))
    if isinstance(layout, Layout):
        unread |= {"modulation", "mapping"} if layout.alphabet else set()
        if any(key in changed and clean[key] != size for key, size in zip("MN", layout.shape, strict=True)):
            warn(f"{layout.name} sets M and N to {list(layout.shape)}, in place of {[clean['M'], clean['N']]}")
        clean["M"], clean["N"] = layout.shape
        if clean["transmitters"] not in (1, layout.transmitters):
            raise InputError(f"{layout.name} is for {layout.transmitters} transmitters, not {clean['transmitters']}")
        clean["transmitters"] = layout.transmitters
    if "chirp_rates" in changed and clean["waveform"] != "afdm":
        raise InputError("frame.chirp_rates is for frame.waveform=afdm")
    if clean["block_padding"] and (clean["transmitters"] > 1 or clean["waveform"] not in ("otfs", "ofdm")):
        raise InputError("frame.block_padding is for OTFS or OFDM from one transmitter")
    if key := next((key for key in changed if key in unread), None):
        raise InputError(f"frame.{key} has no meaning with frame.layout={getattr(layout, 'name', layout)}")
    if "rolloff" in changed and "rrc" not in (clean["delay_pulse"], clean["doppler_pulse"]):
        raise InputError("frame.rolloff is for an rrc pulse: set frame.delay_pulse=rrc or frame.doppler_pulse=rrc")
    _check_sizes(clean)
    _check_prefixes(clean)
    if isinstance(known := clean["waveform"], Known) and known.transform is not None:  # The grid may be another.
        clean["waveform"] = known.transform
    if isinstance(clean["waveform"], Transform):
        clean["waveform"] = Known.checked(clean["waveform"], clean["M"], clean["N"])
    if layout == "embedded" and "pilot_region" in changed:
        for region, reach in zip(clean["pilot_region"], clean["guard"], strict=True):
            if reach != "all" and region > reach:
                raise InputError(
                    f"frame.pilot_region={list(clean['pilot_region'])} reaches past frame.guard={list(clean['guard'])}"
                )
    return clean


def _check_sizes(clean: Mapping[str, Any]) -> None:
    rows, columns = clean["M"], clean["N"]
    if (cells := rows * columns) + clean["block_padding"] * columns > MAX_CELLS:
        raise InputError(f"a {rows} x {columns} grid is past the limit of {MAX_CELLS} cells")
    for key, most in (("prefix", cells), ("block_prefix", rows), ("zero_rows", rows - 1), ("padding", cells)):
        whole(f"frame.{key}", clean[key], 0, most)
    if clean["pilot"] and not (clean["pilot"][0] < rows and clean["pilot"][1] < columns):
        raise InputError(f"frame.pilot={list(clean['pilot'])} does not fit the {rows} x {columns} grid: count from 0")
    for key in ("delay_window", "doppler_window"):
        low, high = clean[key]
        if not 0 < high - low <= cells / 2 or max(-low, high) > cells / 2:
            raise InputError(
                f"frame.{key}={[low, high]} must run from low to high over at most {cells / 2:g} bins, "
                f"within {cells / 2:g} bins of zero"
            )


def _check_prefixes(clean: Mapping[str, Any]) -> None:
    guards = [key for key in ("prefix", "block_prefix", "padding", "block_padding") if clean[key]]
    if any("padding" in key for key in guards):
        if len(guards) > 1:
            raise InputError(f"frame.{guards[0]} and frame.{guards[1]} do the same job: set one of them to 0")
        if (clean["time"], clean["doppler_pulse"]) != ("one_sided", "sinc"):
            raise InputError(f"frame.{guards[0]} needs frame.time=one_sided and frame.doppler_pulse=sinc")
    if clean["block_prefix"]:
        for key, plain in (("prefix", 0), ("time", "one_sided"), ("doppler_pulse", "sinc")):
            if clean[key] != plain:
                raise InputError(f"frame.{key} belongs to a whole frame: with frame.block_prefix, set it to {plain}")
    elif clean["waveform"] == "ofdm" and not clean["block_padding"]:
        raise InputError("frame.waveform=ofdm needs a frame.block_prefix, or a frame.block_padding")
    if clean["waveform"] == "zp_ofdm" and (guards or not clean["zero_rows"]):
        raise InputError("for zero-padded OFDM, give frame.waveform=ofdm with frame.block_padding, and no prefix")
    longer = clean["longer_prefixes"]
    if longer and (not 0 < clean["block_prefix"] <= clean["M"] - max(longer) or clean["N"] % len(longer)):
        raise InputError(
            f"a list of prefixes must have values from 1 to M={clean['M']}, and repeat a whole number of times "
            f"over the N={clean['N']} blocks"
        )
    key = guards[-1] if guards else "prefix"
    high = clean["delay_window"][1]
    if 0 < clean[key] < high - 0.5:  # A window has half a bin to spare.
        message = f"frame.{key}={clean[key]} is shorter than frame.delay_window, which reaches {high:g} samples"
        if key == "block_prefix":
            raise InputError(message)
        warn(f"{message}: a real channel would smear frames together")
