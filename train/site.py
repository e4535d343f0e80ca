"""Learning a site's interference from a recording in which our transmitter is off."""

from pathlib import Path

import torch
from torch import Tensor

from otfs_torch.errors import InputError
from otfs_torch.receivers import Receiver, save_weights
from otfs_torch.receivers.loop.sequence import named
from otfs_torch.receivers.stored.weights import read_header
from otfs_torch.stages import CancelInterference, InterferenceNetwork
from otfs_torch.stages.interference.cancel import least_risk
from otfs_torch.support.files import check_output, claimed, guarding_inputs
from otfs_torch.support.randomness import seeded_generator
from otfs_torch.support.tensors import abs2
from otfs_torch.train.adaptation import Adaptation, is_clear
from otfs_torch.train.denoising import noisy_pairs, stretches_of, train_denoiser
from otfs_torch.train.run import ADAPTED, WEIGHTS, take_over

FEWEST_SAMPLES = 4096
_TRIALS = 256  # Stretches of the part that is held back.


def _split(runs: Tensor) -> tuple[Tensor, Tensor]:
    """The last tenth is held back: of the runs, or of each if they are few."""
    axis = 0 if len(runs) >= 10 and runs.shape[1] < FEWEST_SAMPLES else 1
    trained, held = runs.tensor_split([runs.shape[axis] * 9 // 10], axis)
    if not (trained.any() and held.any()):
        raise InputError("the recording's first nine tenths, or its last, hold nothing but zeros: cut it with start=")
    return trained, held


@torch.no_grad()
def _errors_db(stage: CancelInterference, noisy: Tensor, clean: Tensor) -> Tensor:
    found, _ = least_risk(list(stage.denoisers(noisy.shape[1])), noisy)
    return 10 * (abs2(found - clean).mean(1) + 1e-2).log10()


def _has_denoiser(weights: Path, stage: str) -> bool:
    with guarding_inputs():  # This look does not make them an input.
        return bool(read_header(weights)["config"].get("layer", {}).get(stage, {}).get("denoiser"))


def adapt_to_site(
    receiver: Receiver,
    runs: Tensor,
    folder: str | Path,
    steps: int = 2400,
    batch_size: int = 24,
    learning_rate: float = 3e-3,
    seed: int = 0,
    command: str = "",
) -> Adaptation:
    """Give `receiver` one more denoiser to choose from, if that clearly gains, and write its weights.

    Args:
        runs: complex [R, n], at one sample a bin. Each row is a stretch of the band.
    """
    stages = {key: one for key, one in named(receiver.layer).items() if isinstance(one, CancelInterference)}
    if not stages:
        raise InputError(f"{receiver.name} has no stage that cancels interference: use receiver=robust")
    if runs.numel() < FEWEST_SAMPLES:
        raise InputError(f"learning interference needs at least {FEWEST_SAMPLES} samples, and there are {runs.numel()}")
    if not runs.isfinite().all():
        raise InputError("the recording holds NaN or infinity")
    name, stage = next(iter(stages.items()))
    folder = Path(folder).expanduser()
    device = next(receiver.parameters(), runs).device
    if stage.denoiser is None and (folder / WEIGHTS).is_file() and _has_denoiser(folder / WEIGHTS, name):
        stage.denoiser = InterferenceNetwork().to(device)
    take_over(receiver, folder)
    folder.mkdir(parents=True, exist_ok=True)
    weights = check_output(folder / WEIGHTS)
    trained, held = _split(runs)
    trials = [part.to(device) for part in noisy_pairs(stretches_of(held), _TRIALS, seeded_generator(seed, 1))]
    before = _errors_db(stage, *trials)
    earlier = stage.denoiser
    with claimed(folder, "0"), torch.enable_grad():
        network = InterferenceNetwork(pretrained=True).to(device)
        stage.denoiser = train_denoiser(network, stretches_of(trained), steps, batch_size, learning_rate, seed)
        gain = before - _errors_db(stage, *trials)
        if not (kept := is_clear(gain, least_db=0.1)):
            stage.denoiser = earlier
        if receiver.config and isinstance(stage.denoiser, InterferenceNetwork):
            receiver.config["layer"][name]["denoiser"] = {"_target_": "otfs_torch.stages.InterferenceNetwork"}
        save_weights(receiver.eval().requires_grad_(False), weights, command, ADAPTED)
    return Adaptation(weights, held.numel(), float(before.mean()), float((before - gain * kept).mean()), kept)
