"""Detection against false alarms from one run: what is left of its reported paths as a threshold on the score rises."""

from collections import Counter
from collections.abc import Mapping

import torch

from otfs_torch.channel import Paths
from otfs_torch.metrics import associate

_STEP_DB = 0.5
_STEPS = 120  # To each side of a score of 1. Scores under zero, such as logits, take the steps below those.


def ranks(truth: Paths, paths: Paths, gate: float) -> dict[str, float]:
    """How many true and how many false paths lie in each step of their score, as sums of a tally."""
    assert paths.score is not None
    matches = associate(truth, paths, gate)
    sizes = (10 * paths.score.abs().log10() / _STEP_DB).nan_to_num(0).clamp(-_STEPS, _STEPS).floor().long()
    steps = torch.where(paths.score < 0, -2 * _STEPS - 1 - sizes, sizes)
    true = torch.zeros_like(steps).scatter_add(1, matches.slot, matches.detected.long()) > 0
    kinds = {"hit": steps[true], "false": steps[paths.active & ~true]}
    counts = Counter(f"{kind}#{step}" for kind, values in kinds.items() for step in values.tolist())
    return {"ranked": len(steps), "ranked_targets": int(truth.count.sum()), **counts}


def _threshold(step: int) -> dict[str, float]:
    """The least score of a step."""
    if step < -_STEPS:
        return {"threshold": -(10 ** ((-2 * _STEPS - step) * _STEP_DB / 10)), "threshold_db": float("nan")}
    return {"threshold": 10 ** (step * _STEP_DB / 10), "threshold_db": step * _STEP_DB}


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
        rows.append(_threshold(step) | rates)
    return rows
