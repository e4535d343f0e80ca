"""Which settings decide what a Monte Carlo job gives, in a form that stays the same from release to release."""

import json
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from otfs_torch.waveform.frame import DEFAULTS, OPTIONAL

# Any other setting may change when a job is resumed.
IDENTITY: tuple[str, ...] = (
    "frame",
    "scenario",
    "hardware",
    "receiver",
    "seed",
    "batch_size",
    "known_noise",
    "precision",
    "trace",
)
IDENTITY += ("sounding", "array", "code", "sequence", "drift", "follow", "interferer", "waveform")
# Settings that older runs lack, each with the value that means what those runs did.
_ADDED: dict[str, Any] = {
    "hardware": {},
    "sounding": None,
    **dict.fromkeys(("array.spacing", "array.positions_m", "array.phases_deg")),
    "array.elements": 1,
    "array": {},
    "code.standard": False,
    "code": {},
    "waveform": {},  # The arguments of a user's own.
    "interferer": {},
    "sequence": None,
    "drift": 0.0,
    "follow": False,
    "scenario.max_azimuth_deg": 60.0,
    "receiver.layer.search.spread_start": [0.4, 0.4, 0.4, 0.6],  # Those runs had no spread pilot.
    "scenario.whole_bins": False,
    "receiver.layer.modulation": {"_target_": "otfs_torch.stages.Modulation"},
    **{f"frame.{key}": json.loads(json.dumps(DEFAULTS[key])) for key in OPTIONAL},
}
# These got a missing noise level from `turbo` in release 0.1.0.
_OWN_NOISE = {"lmmse": "quick", "lmmse_csi": "quick", "tuned": "quick", "unrolled": None, "untrained": None}


def with_noise_from_turbo(receiver: Mapping[str, Any]) -> dict[str, Any]:
    """A receiver's config as release 0.1.0 had it, which gives the same results whenever the noise level is known."""
    config = deepcopy(dict(receiver))
    if config.get("noise_estimator", "") == _OWN_NOISE.get(config.get("name", ""), False):
        config["noise_estimator"] = "turbo"
        for stages in filter(None, map(config.get, ("start", "layer", "finish"))):
            for name in [name for name, stage in stages.items() if stage and stage.get("always") is False]:
                del stages[name]
    return config


def with_rays_as_begun(scenario: Mapping[str, Any], rays: object) -> dict[str, Any]:
    """For a run that began with so many `rays` before release 0.4, which gave the TDL presets 20 in place of 1."""
    raised = rays == 1 and scenario.get("rays") == 20 and str(scenario.get("profile")).startswith("tdl")
    return {**scenario, "rays": 1} if raised else dict(scenario)


def identity_of(config: Mapping[str, Any]) -> dict[str, Any]:
    """The deciding settings, without those that only spell out what older runs did."""
    identity: dict[str, Any] = {key: deepcopy(config.get(key)) for key in IDENTITY}
    identity["receiver"].pop("code", None)
    if [identity["frame"].get(key, DEFAULTS[key]) for key in ("layout", "waveform")] == [
        "embedded",
        "otfs",
    ]:  # It reads its pilot region in any case.
        identity["frame"].pop("region_given", None)
    if identity["known_noise"]:
        identity["receiver"] = with_noise_from_turbo(identity["receiver"])
    for key, neutral in _ADDED.items():
        *groups, last = key.split(".")
        node = identity
        for group in groups:
            node = node.get(group) or {}
        if last in node and node[last] in (neutral, None):
            del node[last]
    return identity
