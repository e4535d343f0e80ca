"""Decoding a burst with the paths carried along it, and still in batches."""

import math
import sys

import torch
from torch import Tensor, nn

from otfs_torch.channel.paths import Paths, later
from otfs_torch.errors import InputError, whole
from otfs_torch.receivers.estimate import Estimate, Status
from otfs_torch.receivers.receiver import Receiver
from otfs_torch.receivers.sequence import named
from otfs_torch.solvers.image_atoms import suits_image
from otfs_torch.stages import ExpectationPropagation, Interference, OscillatorPhase, PathBirthDeath, PathRefinement
from otfs_torch.stages.paths.run import CarriedOver, RunSearch, run_rests
from otfs_torch.support.tensors import energy, indices
from otfs_torch.support.threads import own_threads, side_by_side

_DEVIATIONS = 6.0  # By which a frame's residual may differ from that of the frame that it started from.
_STRETCHES = 8  # Of a burst that is decoded run by run. Each costs a full search, and together they make the batch.


@torch.no_grad()
def follow(receiver: Receiver, samples: Tensor, noise_var: Tensor | float | None = None, run: int = 32) -> Estimate:
    """Decode the frames `samples` [F, MN] or [F, A, MN], which were sent back to back.

    The burst is cut into stretches, which are decoded side by side. The first frame of each gets the full search, and
    so does any frame that the paths before it do not lead to a fit. Where the receiver searches on an image of the
    channel, it then fits the paths once for each `run` of frames. Otherwise a stretch is one run, and each of its
    frames starts from the paths and the noise level of the one before.
    """
    if not receiver.layers or receiver.told or receiver.has("makes_field"):
        raise InputError(
            f"{receiver.name} does not iterate on paths of its own, so it cannot follow: use receiver=turbo"
        )
    samples = torch.as_tensor(samples)
    if samples.ndim != 2 + bool(receiver.array):
        raise InputError(f"a burst is a row for each frame, not {list(samples.shape)}")
    given = None if noise_var is None else torch.as_tensor(noise_var, dtype=torch.float64).expand(len(samples))
    if (frames := len(samples)) < 2:
        return receiver(samples, given)
    run = min(whole("run", run, 1), frames)
    runs, by_runs = math.ceil(frames / run), _by_runs(receiver, run)
    stretches = runs if by_runs is None else min(runs, _STRETCHES)
    # [stretches, steps, frames at a time]. Runs overlap a little where they do not divide the burst.
    firsts = torch.linspace(0, frames - run, stretches * math.ceil(runs / stretches), dtype=torch.float64).round()
    plan = (firsts.long()[:, None] + torch.arange(run)).view(stretches, -1, 1 if by_runs is None else run)

    def decode(rows: Tensor) -> Estimate:
        return _along(receiver, by_runs, samples, given, rows)

    groups = plan.chunk(own_threads() if samples.is_cpu else 1)
    parts = side_by_side(decode, groups)
    numbers = torch.cat([rows.transpose(0, 1).flatten() for rows in groups])
    places = numbers.new_zeros(frames).scatter_reduce(0, numbers, torch.arange(len(numbers)), "amax")
    return Estimate.concat(parts)[places.to(samples.device)]


def _by_runs(receiver: Receiver, run: int) -> Receiver | None:
    """The receiver for batches of whole runs, with one search for each. None if it has no search to share."""
    layer, frame = named(receiver.layer), receiver.frame
    searchers = [stage for stage in layer.values() if isinstance(stage, PathBirthDeath) and stage.lean]
    if not (run > 1 and receiver.stop and searchers and suits_image(frame)):
        return None
    oscillator = next((stage for stage in receiver.finish if isinstance(stage, OscillatorPhase)), None)
    shared = RunSearch(run, searchers[0], oscillator)

    def changed(stages: nn.Module) -> dict[str, nn.Module]:
        kept = {
            name: s for name, s in named(stages).items() if s is not oscillator and not isinstance(s, PathRefinement)
        }
        return {name: shared if stage is searchers[0] else stage for name, stage in kept.items()}

    radio = {f"radio_{name}": stage for name, stage in named(receiver.layer, "holds_radio").items()}
    return receiver.variant(
        start=radio | named(receiver.start, "holds_radio"),
        layer=changed(receiver.layer),
        finish=changed(receiver.finish),
        stop=run_rests,
        loops_decoder=False,  # No frame may leave its run before that,
        chunk_cells=sys.maxsize,  # and no run be split.
        double_only=False,
    )


def _along(
    receiver: Receiver, by_runs: Receiver | None, samples: Tensor, given: Tensor | None, plan: Tensor
) -> Estimate:
    """The estimates of the frames numbered `plan` [stretches, steps, frames at a time], step by step."""

    def level(rows: Tensor) -> Tensor | None:
        return None if given is None else given[rows]

    def afresh(estimate: Estimate, rows: Tensor, lost: Tensor) -> Estimate:
        rows = rows[lost.cpu()]
        return estimate.put(indices(lost), receiver(samples[rows], level(rows))) if len(rows) else estimate

    (stretches, _, size), margin = plan.shape, math.exp(_DEVIATIONS / receiver.frame.cells**0.5)
    steps, place = plan.transpose(0, 1).flatten(1), torch.arange(stretches * size, device=samples.device)
    stretch, is_last = place // size, place % size == size - 1
    last = receiver(samples[plan[:, 0, 0]], level(plan[:, 0, 0]))
    parts, postponed = ([], []) if by_runs else ([last], [~is_last])
    for rows in steps[len(parts) :]:
        before = last[stretch]
        start = before.channel.strongest_first(max(int(before.channel.count.max()), 1))
        if by_runs:
            now = _runs_from(by_runs, samples[rows], level(rows), start, before.noise_var)
        else:
            noise = before.noise_var if given is None else given[rows]
            now = receiver(samples[rows], noise, start=later(receiver.frame, start))
        alike = (now.residual_var < margin * before.residual_var) & (before.residual_var < margin * now.residual_var)
        lost = ~(before.fits & now.fits & alike & (now.status < Status.MAX_ITERATIONS))
        # The next step needs only the last frame. The others are cheaper in one batch at the end.
        parts.append(afresh(now, rows, lost & is_last))
        postponed.append(lost & ~is_last)
        last = parts[-1][indices(is_last)]
    return afresh(Estimate.concat(parts), steps.flatten(), torch.cat(postponed))


def _runs_from(by_runs: Receiver, samples: Tensor, given: Tensor | None, start: Paths, noise: Tensor) -> Estimate:
    """Decode whole runs, from the paths `start` and the `noise` level [B] of a frame beside each."""
    # A frame that cannot be decoded would drop out of its run, so a constant stands in for it.
    usable = (power := energy(samples.flatten(1)) / samples[0].numel()).isfinite() & (power > 0)
    if given is not None:
        given = given.where((known := given.isfinite()), 1)
        usable &= known.to(usable.device)
    first: dict[str, nn.Module] = {"carried": CarriedOver(start, torch.where(usable, noise / power, 1))}
    first |= {"detect": ExpectationPropagation(2, 0.0, lean_steps=3), "interference": Interference()}
    stand_in = samples.where(usable.view(-1, *[1] * (samples.ndim - 1)), 1)
    estimate = by_runs.variant(start=named(by_runs.start) | first)(stand_in, given)
    return estimate.replace(fits=estimate.fits & usable)
