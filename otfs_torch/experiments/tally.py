"""Sums over frames that merge by addition, and the rates and 95% intervals that follow from them.

Every figure is a ratio of two sums over frames. Frames are the independent unit, as errors in one frame are not.
Where frames come in sequences, the sequences are.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping

import torch
from scipy import special  # Importing scipy.stats would add most of a second to every simulation.
from torch import Tensor

from otfs_torch.channel import Array, Paths, Transmission
from otfs_torch.channel.paths import channel_energy, channel_error
from otfs_torch.channel.spans import FEW
from otfs_torch.experiments.roc import ranks
from otfs_torch.metrics import associate, bit_errors, cramer_rao, gospa, information, is_resolved
from otfs_torch.metrics.association import GATE
from otfs_torch.receivers import Estimate, Status
from otfs_torch.support.tensors import pad_to
from otfs_torch.waveform import Frame

Tally = dict[str, float]

Z95 = 1.959964
COUNTS = ("frames", "bits", "bit_errors", "frame_errors", "targets", "detections", "estimates", "false_alarms")
# Figure: numerator, denominator, and how the ratio is shown.
RATIOS = {
    "ber": ("bit_errors", "bits", "rate"),
    "bler": ("block_errors", "blocks", "rate"),
    "detection_rate": ("detections", "targets", "rate"),
    "false_alarm_rate": ("false_alarms", "estimates", "rate"),
    "delay_rmse": ("delay_error", "detections", "root"),
    "doppler_rmse": ("doppler_error", "detections", "root"),
    "nmse_db": ("channel_error", "channel_energy", "db"),
    "delay_crb": ("delay_bound", "detections", "root"),
    "doppler_crb": ("doppler_bound", "detections", "root"),
    "nmse_crb_db": ("channel_bound", "channel_energy", "db"),
    "delay_over_crb": ("delay_excess", "detections", "root"),
    "doppler_over_crb": ("doppler_excess", "detections", "root"),
    "delay_coverage": ("delay_covered", "with_std", "rate"),
    "doppler_coverage": ("doppler_covered", "with_std", "rate"),
    "azimuth_rmse": ("azimuth_error", "detections", "root"),
    "azimuth_crb": ("azimuth_bound", "detections", "root"),
    "azimuth_over_crb": ("azimuth_excess", "detections", "root"),
    "azimuth_coverage": ("azimuth_covered", "with_std", "rate"),
    "information": ("information", "informed", "plain"),
    "misfit_rate": ("misfits", "judged", "rate"),
    "gospa": ("gospa", "sensed", "plain"),
    "resolution_rate": ("resolved", "with_several", "rate"),
    "count_rate": ("counted", "sensed", "rate"),
    "weakest_detection_rate": ("weakest_found", "with_any", "rate"),
}
BY_TRANSMITTER = "bit_errors_tx"  # With the number of each.
MEANS = ("iterations", "unfinished", "seconds")
_FEWEST_BATCHES = 3  # With errors in fewer, their scatter says nothing.
_NMSE_STEP, _NMSE_STEP_DB = "nmse#", 1.0  # The names and the width of the histogram's bins.
_ROUNDING = 1e-6  # A sum in single precision is exact to about this share.
_NONE_SEEN = 3.69  # The mean number of events at which none is seen in 2.5% of runs.
_MOST_RESOLVED = 8  # A bound that tells more paths apart than this says nothing about any receiver.


def _of_the_link(frame: Frame, truth: Transmission, estimate: Estimate) -> dict[str, Tensor]:
    errors = bit_errors(truth.bits, estimate.bits)
    has_bits = bool(estimate.llr.any() or (estimate.status >= Status.NOT_FINITE).all())
    errors = errors * has_bits  # A receiver that only estimates the channel has no BER.
    each = zip(*(bits.split(frame.bits_of_each, 1) for bits in (truth.bits, estimate.bits)), strict=True)
    blocks = {
        f"{BY_TRANSMITTER}{t}": bit_errors(*pair) * has_bits for t, pair in enumerate(each) if frame.transmitters > 1
    }
    if truth.info_bits is not None and estimate.info_bits is not None:
        lost = (truth.info_bits != estimate.info_bits).any(1)
        blocks |= {
            "block_bits": torch.full_like(errors, truth.info_bits.shape[1]),
            "blocks": torch.ones_like(errors),
            "block_errors": lost if estimate.crc_ok is None else lost | ~estimate.crc_ok,
        }
    # Hundreds of rays take longer to compare than to decode, unless that is done in single precision.
    channel = truth.channel.to(torch.float32) if truth.channel.gain.shape[1] > FEW else truth.channel
    return blocks | {
        "frames": torch.ones_like(errors),
        "bits": torch.full_like(errors, frame.num_bits * has_bits),
        "bit_errors": errors,
        "frame_errors": errors > 0,
        "channel_error": channel_error(frame, channel, estimate.channel.to(channel.gain)).clamp(min=0),
        "channel_energy": channel_energy(frame, channel),
        "information": information(frame, truth.bits, estimate.llr) * has_bits,
        "informed": torch.full_like(errors, has_bits),
        "misfits": ~estimate.fits,
        "judged": torch.ones_like(errors),  # Older batches have frames, and no verdict on them.
        "iterations": estimate.iterations,
        "unfinished": estimate.status >= Status.MAX_ITERATIONS,
    }


def _of_the_set(truth: Paths, paths: Paths, found: Tensor, gate: float) -> dict[str, Tensor]:
    count = truth.count
    values = {"gospa": gospa(truth, paths, gate), "counted": paths.count == count, "sensed": torch.ones_like(count)}
    if not found.shape[1]:
        return values
    weakest = truth.gain.abs().masked_fill(~truth.active, torch.inf).argmin(1, keepdim=True)
    values |= {"weakest_found": found.gather(1, weakest)[:, 0], "with_any": count > 0}
    return values | {"resolved": is_resolved(truth, paths) & (count > 1), "with_several": count > 1}


def _of_the_targets(
    frame: Frame, truth: Transmission, estimate: Estimate, array: Array | None, gate: float
) -> dict[str, Tensor]:
    found = (matches := associate(truth.paths, estimate.paths, gate)).detected
    values = {"targets": truth.paths.count, "detections": found.sum(1), "estimates": estimate.paths.count}
    values["false_alarms"] = matches.false_alarms
    values |= _of_the_set(truth.paths, estimate.paths, found, gate)
    axes = ["delay", "doppler", *(["azimuth"] if matches.azimuth_error is not None else [])]
    values |= {f"{axis}_error": getattr(matches, f"{axis}_error").square().sum(1) for axis in axes}
    if 0 < truth.paths.gain.shape[1] <= _MOST_RESOLVED and truth.clutter is None:
        bounds = cramer_rao(frame, truth.paths, truth.symbols, truth.noise_var, array)
        values["channel_bound"] = bounds.channel
        for axis in axes:
            bound, error = getattr(bounds, axis), getattr(matches, f"{axis}_error")
            values[f"{axis}_bound"] = (bound * found).sum(1)
            values[f"{axis}_excess"] = torch.where(found, error.square() / bound, 0).sum(1)
    for axis in axes:
        if (deviation := getattr(estimate.paths, f"{axis}_std")) is not None:
            inside = getattr(matches, f"{axis}_error").abs() <= Z95 * deviation.gather(1, matches.slot)
            values[f"{axis}_covered"] = (inside & found).sum(1)
            values["with_std"] = found.sum(1)
    return values


def tally(
    frame: Frame,
    truth: Transmission,
    estimate: Estimate,
    seconds: float,
    array: Array | None = None,
    targets: bool = True,
    sequence: int | None = None,
    gate: float = GATE,
) -> Tally:
    """The sums for a batch of frames, with the second moments that the intervals need.

    Args:
        targets: whether the true paths are points to be found. Those of a scattered channel are not, and a
            receiver that reports none has not missed them.
        sequence: so many frames in a row have seen one channel.
        gate: the bins within which an estimate matches a target. It is also GOSPA's cutoff.
    """
    estimate = estimate.to("cpu")
    targets &= frame.transmitters == 1
    values = _of_the_link(frame, truth, estimate) | (
        _of_the_targets(frame, truth, estimate, array, gate) if targets else {}
    )
    values = {name: value.double() for name, value in values.items()}
    sums = dict.fromkeys(COUNTS, 0.0) | (ranks(truth.paths, estimate.paths, gate) if targets else {})
    sums |= {name: float(value.sum()) for name, value in values.items()}
    units = values
    if sequence:
        sums["sequences"] = count = math.ceil(len(truth) / sequence)
        units = {name: pad_to(value, count * sequence).view(count, -1).sum(1) for name, value in values.items()}
    for top, bottom, _ in RATIOS.values():
        if top in values:
            for first, second in ((top, top), (top, bottom), (bottom, bottom)):
                sums[f"{first}*{second}"] = float(units[first] @ units[second])
    nmse = (values["channel_error"] / values["channel_energy"])[values["channel_energy"] > 0]
    steps = (10 * nmse.nan_to_num(1e9).clamp(1e-20, 1e9).log10() / _NMSE_STEP_DB).floor().long().tolist()
    return sums | {f"{_NMSE_STEP}{step}": count for step, count in Counter(steps).items()} | {"seconds": seconds}


def _median_nmse_db(sums: Tally) -> float:
    """From the histogram of the frames' own NMSE, if it counts them all."""
    counts = sorted((int(name.removeprefix(_NMSE_STEP)), n) for name, n in sums.items() if name.startswith(_NMSE_STEP))
    left = sum(count for _, count in counts) / 2
    for step, count in counts if sums.get("judged") == sums["frames"] else ():
        if count >= left:
            return (step + left / count) * _NMSE_STEP_DB
        left -= count
    return math.nan


def total(tallies: Iterable[Mapping[str, float]]) -> Tally:
    """The sum of tallies, correctly rounded, and so the same in any order."""
    parts = list(tallies)
    return {name: math.fsum(part.get(name, 0) for part in parts) for name in {key for part in parts for key in part}}


def student_95(count: float) -> float:
    """Half the 95% interval of a mean of `count` values, in standard errors, by Student's t."""
    return float(special.stdtrit(count - 1, 0.975))


def _ratio(sums: Tally, top: str, bottom: str, kind: str) -> tuple[float, float, float]:
    """The ratio and its interval; NaN where there is nothing to divide by."""
    if f"{top}*{top}" not in sums or not sums.get(bottom):
        return math.nan, math.nan, math.nan
    value = sums[top] / sums[bottom]
    scatter = sums[f"{top}*{top}"] - 2 * value * sums[f"{top}*{bottom}"] + value**2 * sums[f"{bottom}*{bottom}"]
    variance = max(scatter, 0) / sums[bottom] ** 2
    if (units := sums.get("sequences")) == 1:  # One channel shows no scatter.
        variance = 0.0 if kind == "rate" else math.nan
    elif units:  # They are often few, so their scatter is itself uncertain.
        variance *= units / (units - 1) * (student_95(units) / Z95) ** 2
    if kind == "rate":
        # Clopper-Pearson on as many independent trials as would scatter this much, or else one for each unit.
        trials = min(value * (1 - value) / variance if variance else units or sums["frames"], sums[bottom])
        hits = value * trials
        low = special.betaincinv(hits, trials - hits + 1, 0.025) if value > 0 else 0.0
        high = special.betaincinv(hits + 1, trials - hits, 0.975) if value < 1 else 1.0
        return value, float(low), float(high)
    if kind == "plain":
        return value, value - Z95 * math.sqrt(variance), value + Z95 * math.sqrt(variance)
    if value <= 0:
        return (0.0, 0.0, 0.0) if kind == "root" else (math.nan, math.nan, math.nan)
    factor = math.exp(Z95 * math.sqrt(variance) / value)
    shown = [math.sqrt(x) if kind == "root" else 10 * math.log10(x) for x in (value, value / factor, value * factor)]
    return shown[0], shown[1], shown[2]


def without_sensing(sums: Tally) -> Tally:
    """The counts, and the sums behind no figure but those of the bits and the misfits."""
    kept = {*COUNTS, *MEANS, "sequences", "bit_errors*bit_errors", "bit_errors*bits", "bits*bits"}
    kept |= {"misfits", "judged", "misfits*misfits", "misfits*judged", "judged*judged"}
    return {
        name: value
        for name, value in sums.items()
        if name in kept or name.startswith(("block", "inform", BY_TRANSMITTER))
    }


def summarise(sums: Tally) -> dict[str, float]:
    """The columns of a results row. A figure whose sums are missing is NaN."""
    row: dict[str, float] = {name: round(sums[name]) for name in COUNTS}
    row |= {"block_errors": round(sums["block_errors"])} if "blocks" in sums else {}
    for name, recipe in RATIOS.items():
        if name != "bler" or "blocks" in sums:
            row[name], row[f"{name}_low"], row[f"{name}_high"] = _ratio(sums, *recipe)
    row |= {name: round(sums[name]) for name in sorted(sums) if name.startswith(BY_TRANSMITTER)}
    row["median_nmse_db"] = _median_nmse_db(sums)
    return row | {f"{name}_per_frame": sums[name] / sums["frames"] for name in MEANS}


def paired(first: list[Tally], second: list[Tally], name: str) -> tuple[float, float, float]:
    """first / second for a figure, with its 95% interval, from tallies of the same batches of frames.

    What the frames do to both receivers cancels. Batches are the unit, so it takes a few dozen of them.
    """
    top, bottom, _ = RATIOS[name]
    one, other = (
        [part.get(top, math.nan) if part.get(bottom) != 0 else math.nan for part in side] for side in (first, second)
    )
    value = sum(one) / sum(other) if sum(other) else math.nan
    if value == 0:  # No scatter shows. The other's frames with errors are the events that this one did not have.
        return 0.0, 0.0, _NONE_SEEN / max(sum(part[top if name == "bler" else "frame_errors"] for part in second), 1)
    # A few batches that hold all the errors would show no scatter.
    if math.isnan(value) or sum(x + y > 0 for x, y in zip(one, other, strict=True)) < _FEWEST_BATCHES:
        return value, math.nan, math.nan
    scatter = sum((x - value * y) ** 2 for x, y in zip(one, other, strict=True)) * len(one) / (len(one) - 1)
    # Batches can agree by chance. Counts scatter at least as if the fewer events were a random part of the others.
    least = value * abs(1 - value) * sum(other) + 1 if RATIOS[name][2] == "rate" else (_ROUNDING * sum(one)) ** 2
    scatter = max(scatter, least)
    margin = student_95(len(one)) * math.sqrt(scatter) / sum(other)
    return value, max(value - margin, 0), value + margin
