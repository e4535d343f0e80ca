"""The gradient step on the channel vector, and the stages that turn atoms into a channel."""

import torch
from torch import Tensor, nn

from otfs_torch.channel import EffectiveChannel, Paths
from otfs_torch.channel.paths import responses, uncentred
from otfs_torch.errors import flag, number, whole
from otfs_torch.stages.basis import Basis
from otfs_torch.stages.schedules import Rule, Schedule
from otfs_torch.stages.state import State
from otfs_torch.tensors import energy, gram, scaled
from otfs_torch.waveform.zak import spectrum_of


class ChannelStep(nn.Module):
    """h_hat = h~ + (step / alpha) S^H (r - S h~), with h~ = h + momentum (h - h_previous).

    Args:
        step: in units of 1 / alpha.
        momentum: mu.
        long: take alpha = |s|^2 / Q^2, the curvature along one atom, for the paper's |s|^2 / Q, which is
            safe for any h and Q times shorter.
        basis_tolerance: the relative error allowed of the reduced basis.
        oversampling: points a bin in the search of the prox.
    """

    def __init__(
        self,
        step: Rule = 1.0,
        momentum: Rule = 0.0,
        long: bool = False,
        basis_tolerance: float = 1e-7,
        oversampling: int = 4,
    ) -> None:
        super().__init__()
        self.step = Schedule("step", step)
        self.momentum = Schedule("momentum", momentum, "real")
        self.long = flag("long", long)
        self.basis_tolerance = number("basis_tolerance", basis_tolerance, 0, 0.1)
        self.oversampling = whole("oversampling", oversampling, 2, 32)

    def forward(self, state: State) -> State:
        frame, momentum = state.frame, self.momentum(state)
        basis = Basis(frame, self.basis_tolerance, self.oversampling)
        spectrum = spectrum_of(frame, state.symbols)
        image = ahead = _image(state, basis, state.channel, state.image)
        response = state.channel.propagate(spectrum)
        if momentum.requires_grad or momentum.any():
            ahead = image + scaled(image - _image(state, basis, state.previous_channel, state.previous_image), momentum)
            response = response + scaled(response - state.previous_channel.propagate(spectrum), momentum)
        size = self.step(state) * frame.cells ** (1 + self.long) / energy(spectrum)
        prox_input = ahead + basis.correlate(spectrum, scaled(state.samples - response, size))
        return state.replace(
            basis=basis,
            prox_input=prox_input,
            step_size=size,
            image=image,
            previous_channel=state.channel,
            previous_image=image,
        )


def _image(state: State, basis: Basis, channel: EffectiveChannel, known: Tensor | None) -> Tensor:
    return known if known is not None and basis == state.basis else basis.image(channel)


class BuildChannel(nn.Module):
    """The effective channel of the present paths."""

    def forward(self, state: State) -> State:
        channel = EffectiveChannel(state.frame, state.paths)
        return state.replace(channel=channel, image=state.basis.image(channel))


class GainRefit(nn.Module):
    """Undo the threshold's bias: g = (A^H A + ridge sigma^2 I)^-1 A^H r, with A the responses of the paths."""

    def __init__(self, ridge: Rule = 1.0) -> None:
        super().__init__()
        self.ridge = Schedule("ridge", ridge)

    def forward(self, state: State) -> State:
        frame, paths = state.frame, state.paths
        atoms = responses(frame, spectrum_of(frame, state.symbols), paths.delay, paths.doppler)
        atoms = atoms * paths.active[..., None]
        # The floor keeps coinciding atoms solvable in this precision.
        ridge = self.ridge(state) * state.noise_var + 100 * frame.cells * torch.finfo(atoms.dtype).eps
        matrix = gram(atoms) + torch.diag_embed(ridge[:, None].expand(paths.delay.shape))
        gain = torch.linalg.solve_ex(matrix, (atoms @ state.samples.conj()[..., None]).conj()).result[..., 0]
        return state.with_paths(uncentred(frame, Paths(gain, paths.delay, paths.doppler, paths.active)))
