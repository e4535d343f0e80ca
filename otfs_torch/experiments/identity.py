"""Which settings decide what a Monte Carlo job gives, in a form that stays the same from release to release."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from otfs_torch.receivers.stored.migration import ADDED

# These decide which frames are drawn, but for the code, of which only some keys do.
OF_THE_FRAMES = (
    *("frame", "waveform", "sounding", "array", "scenario", "sequence", "drift", "hardware", "interferer", "clutter"),
    *("seed", "batch_size", "snr_of"),
)
# Any other setting may change when a job is resumed.
IDENTITY = (*OF_THE_FRAMES, "code", "receiver", "follow", "known_noise", "precision", "trace", "gate")


def _stated(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Without the settings that only spell out what their absence means."""
    return {key: value for key, value in settings.items() if value not in (None, {}, ADDED.get(prefix + key))}


def identity_of(config: Mapping[str, Any]) -> dict[str, Any]:
    """The deciding settings."""
    identity: dict[str, Any] = {key: deepcopy(config.get(key)) for key in IDENTITY}
    for key in ("code", "shipped"):  # Digests stand for them.
        identity["receiver"].pop(key, None)
    if isinstance(estimator := identity["receiver"].get("noise_estimator"), Mapping):
        identity["receiver"]["noise_estimator"] = estimator["name"]
    for group in ("frame", "scenario", "array", "code"):
        identity[group] = _stated(identity[group] or {}, f"{group}.")
    if identity["frame"].keys().isdisjoint(("layout", "waveform")):  # Such a frame reads its pilot region in any case.
        identity["frame"].pop("region_given", None)
    return _stated(identity)
