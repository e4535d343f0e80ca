"""Choose each baseline's settings on a seed that nothing is reported on: python tune_baselines.py.

One setting at a time is varied, starting from the shipped ones. A setting's score is the geometric mean of its bit
errors, times that of its missed and false targets if it reports any.
"""

import math

import otfs_torch as ot
from otfs_torch.channel import DelayProfile, Transmission
from otfs_torch.metrics import associate

SEED, FRAMES, MISS = 1000, 300, 10
PAPER = [(ot.RandomTargets(3, 2, whole_bins=whole), snr_db) for whole in (False, True) for snr_db in (5, 12)]
VEHICLES = [(DelayProfile(speed=speed), snr_db) for speed in (10, 30) for snr_db in (12, 24)]
OFDM = ot.Frame(waveform="ofdm", block_prefix=2, layout="scattered", band="centred")
CHOICES = {
    "mp": {"read_off.threshold": (1, 1.5, 2, 3), "detect.taps": (8, 16, 32), "detect.damping": (0.2, 0.4, 0.6)},
    "omp": {"paths.oversampling": (4, 8, 16), "paths.threshold": (5, 8, 12), "paths.leak": (0.005, 0.02, 0.05)},
    "sbl": {
        "paths.oversampling": (1, 2),
        "paths.threshold": (2, 4, 8),
        "paths.leak": (0.005, 0.02),
        "paths.rounds": (15, 30),
    },
    "one_tap": {"interpolate.leak": (0.001, 0.003, 0.01, 0.03), "interpolate.margin": (0, 0.25, 0.5, 0.75)},
}


def cost(estimate: ot.Estimate, sent: Transmission) -> float:
    """Bit errors, times targets that are wrong. A missed target counts as MISS false ones."""
    matches = associate(sent.paths, estimate.paths)
    wrong = MISS * (sent.paths.count.sum() - matches.detected.sum()) + matches.false_alarms.sum()
    return (1 + int((estimate.bits != sent.bits).sum())) * (1 + int(wrong) * bool(estimate.paths.count.any()))


def tune(name: str) -> dict[str, float]:
    frame, cases = (OFDM, VEHICLES) if name == "one_tap" else (ot.Frame(), PAPER)
    batches, best = [ot.draw_frames(frame, *case, FRAMES, SEED) for case in cases], {}

    def score(settings: dict[str, float]) -> float:
        receiver = ot.load_receiver(name, frame, **settings)
        return math.prod(cost(receiver(sent.samples, sent.noise_var), sent) for sent in batches) ** (1 / len(batches))

    for key, values in CHOICES[name].items():
        scores = {value: score(best | {f"start.{key}": value}) for value in values}
        best[f"start.{key}"] = min(scores, key=scores.get)
        print(name, key, {value: round(result) for value, result in scores.items()}, flush=True)
    return best


if __name__ == "__main__":
    for baseline in CHOICES:
        print(baseline, tune(baseline))
