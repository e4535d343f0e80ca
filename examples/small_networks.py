"""Does a small network beat one of `neural`'s rules? python small_networks.py [STEPS [FRAMES]].

Each network starts as no change, and is trained alone beside the shipped weights. Errors are multiples of the shipped
receiver's on the same frames, which are on seed 1000.
"""

import sys
import tempfile

import torch
from torch import Tensor, nn

import otfs_torch as ot
from otfs_torch.channel import Amplifier, Hardware, Impairment, Transmission
from otfs_torch.metrics import channel_nmse
from otfs_torch.stages import LearnedDistortion, Modulation, PathBirthDeath, State
from otfs_torch.train import ReceiverModule, RecordedFrames, SimulatedFrames, adapt, fit

SEED = 1000


class Network(nn.Module):
    """One hidden layer on features that broadcast against each other."""

    def __init__(self, inputs: int, outputs: int = 1) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(inputs, 16), nn.Tanh(), nn.Linear(16, outputs, bias=False))
        nn.init.zeros_(self.layers[2].weight)

    def forward(self, *features: Tensor) -> Tensor:
        return self.layers(torch.stack(torch.broadcast_tensors(*features), -1).float()).to(features[0])


def level(state: State) -> Tensor:
    return state.disturbance.detach().log10()[:, None]


class Denoiser(nn.Module):
    """Corrects each soft symbol, axis by axis, from how it was observed."""

    def __init__(self) -> None:
        super().__init__()
        self.network = Network(3)

    def forward(self, state: State) -> State:
        soft, seen = (torch.view_as_real(values) for values in (state.symbols, state.equalised))
        change = self.network(soft.abs(), seen.abs().clamp(max=3), level(state)[..., None])[..., 0]
        return state.replace(symbols=torch.view_as_complex(soft * (1 + 0.3 * change)))


class Threshold(nn.Module):
    """A correction of `neural`'s last birth threshold, 1.4, from the noise level and the paths so far."""

    def __init__(self) -> None:
        super().__init__()
        self.network = Network(2)

    def forward(self, state: State) -> Tensor:
        return 1.4 * self.network(level(state), state.paths.count[:, None] / 3)[:, 0, 0].exp()


class Calibration(nn.Module):
    """A factor on each LLR, from its size and the noise level."""

    def __init__(self) -> None:
        super().__init__()
        self.network = Network(2)

    def forward(self, state: State) -> State:
        return state.replace(llr=state.llr * self.network(state.llr.abs().log1p(), level(state))[..., 0].exp())


class WithMemory(LearnedDistortion):
    """The gain also depends on the sample before."""

    def __init__(self) -> None:
        super().__init__()
        self.network = Network(2, 2)

    def forward(self, samples: Tensor) -> Tensor:
        power = samples.real**2 + samples.imag**2
        return super().forward(samples) + 0.3 * samples * torch.view_as_complex(self.network(power, power.roll(1, -1)))


class Sag(Impairment):
    """A supply that droops after a strong sample."""

    transmitting = True

    def forward(self, samples: Tensor, *_: object) -> Tensor:
        return samples / (1 + 0.03 * samples.abs().square().roll(1, -1))


def variants() -> dict[str, dict[str, nn.Module | None]]:
    search = PathBirthDeath(births=2, deaths=2, steps=3)
    search.threshold = Threshold()
    return {
        "denoiser": {"layer.denoiser": Denoiser()},
        "birth decision": {"finish.search_again": search, "finish.refine": None},  # A refit would erase its gradient.
        "LLRs": {"finish.calibration": Calibration()},
    }


@torch.no_grad()
def measure(receiver: nn.Module, sent: Transmission) -> Tensor:
    """Bit errors, cross-entropy and channel error."""
    estimate = receiver(sent.samples.cfloat())
    entropy = nn.functional.binary_cross_entropy_with_logits(estimate.llr, sent.bits.float())
    nmse = channel_nmse(receiver.frame, sent.paths, estimate.channel)
    return torch.tensor([(estimate.bits != sent.bits).sum(), entropy, nmse])


def compare_rules(steps: int, frames: int) -> None:
    frame = ot.Frame(layout="spread")
    sent = ot.draw_frames(frame, ot.RandomTargets(3, 2), 10.24, frames, SEED)
    shipped = measure(ot.load_receiver("neural", frame), sent)
    for name, stages in variants().items():
        receiver = ot.load_receiver("neural", frame, **stages)
        data = SimulatedFrames(frame, snr_db=(4, 20), batch_size=48)
        rest = ["*.offset", "*.transmitter.*"]
        with tempfile.TemporaryDirectory() as folder:
            module = ReceiverModule(
                receiver, data, steps_per_epoch=steps, validation_batches=1, known_noise=False, freeze=rest
            )
            fit(module, folder, enable_progress_bar=False)
        print(f"{name}: bit errors, cross-entropy, channel error", (measure(receiver, sent) / shipped).numpy().round(3))


def compare_memory(steps: int, frames: int) -> None:
    frame, scenario = ot.Frame(), ot.RandomTargets(3, 2)
    for radio, sag in (("without memory", None), ("with memory", Sag())):
        hardware = Hardware(amplifier=Amplifier("saleh", 10), sag=sag)
        recorded, sent = (ot.draw_frames(frame, scenario, 28, frames, seed, hardware=hardware) for seed in (1, SEED))
        for transmitter in (LearnedDistortion(), WithMemory()):
            receiver = ot.load_receiver("neural", frame, **{"layer.modulation": Modulation(transmitter)})
            data = RecordedFrames(recorded.samples, recorded.noise_var, 48)
            with tempfile.TemporaryDirectory() as folder:
                result = adapt(receiver, data, folder, 1, steps, enable_progress_bar=False)
            errors = int(measure(receiver, sent)[0])
            print(
                f"radio {radio}, {type(transmitter).__name__}: residual {result.after_db:.1f} dB, {errors} bit errors"
            )


if __name__ == "__main__":
    torch.manual_seed(0)
    sizes = [*map(int, sys.argv[1:]), *(100, 1000)[len(sys.argv) - 1 :]]
    compare_rules(*sizes)
    compare_memory(*sizes)
