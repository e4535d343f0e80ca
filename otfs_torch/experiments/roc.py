"""Detection against false alarms from one run: what is left of its reported paths as a threshold on their SNR rises."""

from collections import Counter
from collections.abc import Mapping

import torch

from otfs_torch.channel import Transmission
from otfs_torch.metrics import associate
from otfs_torch.receivers import Estimate
from otfs_torch.support.tensors import abs2
from otfs_torch.waveform import Frame

_STEP_DB, _HIGHEST_DB = 0.5, 30.0  # No false alarm of noise comes near the latter.


def ranks(frame: Frame, truth: Transmission, estimate: Estimate) -> dict[str, float]:
    """How many true and how many false paths lie in each step of SNR, as sums of a tally."""
    paths = estimate.paths
    matches = associate(truth.paths, estimate.paths)
    snr = abs2(paths.gain) * (frame.cells * frame.mean_power * paths.antennas) / estimate.noise_var[:, None]
    steps = ((10 * snr.log10()).nan_to_num(0).clamp(0, _HIGHEST_DB) / _STEP_DB).long()
    true = torch.zeros_like(steps).scatter_add(1, matches.slot, matches.detected.long()) > 0
    kinds = {"hit": steps[true], "false": steps[paths.active & ~true]}
    counts = Counter(f"{kind}#{step}" for kind, values in kinds.items() for step in values.tolist())
    return {"ranked": len(steps), "ranked_targets": int(truth.paths.count.sum()), **counts}


def roc_rows(sums: Mapping[str, float]) -> list[dict[str, float]]:
    """A row for each threshold at which anything changes, from the highest down."""
    rows = []
    hits = 0.0
    false = 0.0
    targets = sums.get("ranked_targets") or float("nan")
    for step in sorted({int(name.partition("#")[2]) for name in sums if name.startswith(("hit#", "false#"))})[::-1]:
        hits = hits + sums.get(f"hit#{step}", 0)
        false = false + sums.get(f"false#{step}", 0)
        rates = {"detection_rate": hits / targets, "false_alarms_per_frame": false / sums["ranked"]}
        rows.append({"threshold_db": step * _STEP_DB} | rates)
    return rows
