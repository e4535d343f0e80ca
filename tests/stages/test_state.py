"""The state's signal, and stages of a user's own."""

import dataclasses

import learned_modulation
import pytest
import torch
from torch import nn

import otfs_torch as ot
from otfs_torch import EffectiveChannel, Frame, RandomTargets, draw_frames, load_receiver
from otfs_torch.receivers import receiver_names
from otfs_torch.stages import Memory, Modulation, State
from otfs_torch.waveform import Modulator

FRAME = Frame()


@pytest.fixture(scope="module")
def sent():
    return draw_frames(FRAME, RandomTargets(3, 2), 8, 12)


def amplify(samples):
    return learned_modulation.compress(samples, 0.05)


def test_the_signal_follows_the_symbols_however_they_are_replaced(sent):
    state = Modulation(amplify)(State.initial(FRAME, sent.samples, sent.noise_var))
    expected = torch.fft.fft(amplify(Modulator(FRAME)(sent.symbols)), norm="ortho")
    assert not torch.allclose(state.signal, expected)
    torch.testing.assert_close(state.replace(symbols=sent.symbols).signal, expected)
    torch.testing.assert_close(
        dataclasses.replace(state, belief=state.belief.replace(symbols=sent.symbols))[3:5].signal, expected[3:5]
    )


@pytest.mark.parametrize("name", ["tuned", "unrolled", "turbo"])
def test_every_stage_uses_the_signal(name):
    sent = draw_frames(FRAME, RandomTargets(), 40, 6)
    spectrum = torch.fft.fft(amplify(Modulator(FRAME)(sent.bits)), norm="ortho")
    samples = EffectiveChannel(FRAME, sent.paths).propagate(spectrum)
    plain, told = (load_receiver(name, **{"layer.modulation": Modulation(t)})(samples, 1e-4) for t in (None, amplify))
    assert told.residual_var.median() < plain.residual_var.median() / 20


@pytest.mark.slow
def test_every_iterative_receiver_modulates_and_the_default_changes_nothing(sent):
    receivers = [load_receiver(name) for name in receiver_names() if name != "one_tap"]
    assert all(isinstance(receiver.layer.modulation, Modulation) for receiver in receivers if receiver.layers)
    without = load_receiver("unrolled", **{"layer.modulation": None})
    assert torch.equal(without(sent.samples, 0.1).llr, load_receiver("unrolled")(sent.samples, 0.1).llr)


def test_a_users_modulation_learns_the_amplifier():
    assert learned_modulation.main(12) == pytest.approx(0.06, abs=0.02)


@dataclasses.dataclass(frozen=True, eq=False)
class Visits(Memory):
    count: torch.Tensor
    first_sample: torch.Tensor

    @classmethod
    def initial(cls, state):
        return cls(torch.zeros_like(state.noise_var), state.samples[:, 0])


class Count(nn.Module):
    def __init__(self, start):
        super().__init__()
        self.start = start

    def forward(self, state):
        if state.layer < self.start:
            return state
        visits = state.recall(Visits)
        assert torch.equal(visits.first_sample, state.samples[:, 0])
        return state.remember(visits.replace(count=visits.count + 1))

    def trace(self, before, after):
        return {"visits": after.recall(Visits).count}


@pytest.mark.parametrize("start", [0, 4])
def test_a_users_memory_follows_frames_that_finish_at_different_layers(start, sent):
    receiver, seen = load_receiver("turbo", **{"layer.count": Count(start)}), []
    receiver.finish.register_forward_hook(lambda module, inputs, state: seen.append(state.recall(Visits).count))
    estimate = receiver(sent.samples, sent.noise_var, trace=True)
    assert estimate.iterations.min() <= 4 < estimate.iterations.max()
    assert torch.equal(seen[0].long(), (estimate.iterations - start).clamp(min=0))
    assert torch.equal(estimate.trace.others.parts["visits"].amax(1), seen[0])


def test_an_unknown_field_is_refused(sent):
    with pytest.raises(TypeError, match="Memory"):
        State.initial(FRAME, sent.samples, None).replace(mine=1)


def test_state_shows_all_its_attributes_and_derives_with_each_function(frame):
    state = State.initial(frame, torch.ones(2, frame.cells, dtype=torch.cdouble), torch.full((2,), 4.0).double())
    assert {"penalty", "site_mean", "prox_input"} <= set(dir(state))
    assert [state.derived("noise_var", function).tolist() for function in (torch.sqrt, torch.neg)] == [[2, 2], [-4, -4]]


def test_only_slots_are_padded():
    one, two = (ot.draw_frames(ot.Frame(M=8 + n), ot.RandomTargets(1 + n), 10, 1) for n in (0, 1))
    assert ot.Paths.concat([one.paths, two.paths]).count.tolist() == [1, 2]
    with pytest.raises(ot.InputError, match="samples has other shapes"):
        one.concat([one, two])
