"""One frame through an independent dense transcription of the paper."""

from dataclasses import replace

import pytest
import torch

from otfs_torch import EffectiveChannel, InputError, Paths, load_receiver, reference
from otfs_torch.metrics import cramer_rao
from otfs_torch.stages import PilotReadOff, State
from otfs_torch.waveform import Demodulator, Modulator, modulate, transmit
from otfs_torch.waveform.domains import to_spectrum


def same(actual, expected):
    torch.testing.assert_close(torch.as_tensor(actual), expected, rtol=0, atol=1e-9)


@pytest.fixture
def paths(golden):
    return Paths.of(golden["gain"], golden["delay"], golden["doppler"])


def test_transmitter(frame, golden):
    same(frame.place(frame.constellation.map(golden["bits"])), golden["grid_tx"])
    same(to_spectrum(frame, golden["grid_tx"]), golden["spectrum"])
    same(modulate(golden["grid_tx"]), golden["samples_tx"])
    same(transmit(frame, golden["bits"]), golden["samples_tx"])


def test_modulator_and_demodulator_chain(frame, golden):
    link = torch.nn.Sequential(Modulator(frame), Demodulator(frame))
    same(link(golden["bits"]), golden["grid_tx"])
    symbols = frame.extract(golden["grid_tx"]).requires_grad_()
    link(symbols).abs().square().sum().backward()
    same(symbols.grad, 2 * symbols.detach())
    with pytest.raises(InputError, match="bits as integers"):
        link(golden["bits"].float())


def test_channel(frame, golden, paths):
    same(EffectiveChannel(frame, paths).propagate(golden["spectrum"]), golden["noiseless"])
    same(EffectiveChannel(frame, paths).forward(golden["grid_tx"]), golden["noiseless_grid"])
    centred = EffectiveChannel(replace(frame, band="centred"), paths)
    same(centred.propagate(golden["spectrum"]), golden["noiseless_centred"])


def test_read_off_and_lmmse(frame, golden):
    state = PilotReadOff()(State.initial(frame, golden["samples"][None], golden["noise_var"][None]))
    same(state.channel(golden["grid_tx"][None])[0], golden["model_free_times_x"])
    same(load_receiver("lmmse", frame)(golden["samples"], golden["noise_var"]).symbols, golden["lmmse"])


def test_bounds(frame, golden, paths):
    bounds = cramer_rao(frame, paths, frame.extract(golden["grid_tx"]), golden["noise_var"])
    torch.testing.assert_close(bounds.delay, golden["crlb_delay"], rtol=1e-8, atol=0)
    torch.testing.assert_close(bounds.doppler, golden["crlb_doppler"], rtol=1e-8, atol=0)


def test_the_reference_agrees_too(golden):
    model, arrays = reference.Model(), {name: value.numpy() for name, value in golden.items()}
    sent = arrays["grid_tx"].ravel()
    h = sum(g * model.atom(*at) for g, *at in zip(arrays["gain"], arrays["delay"], arrays["doppler"], strict=True))
    same(model.effective(h) @ sent, golden["noiseless_grid"].flatten())
    same(model.read_off(model.to_samples.conj().T @ arrays["samples"]) @ sent, golden["model_free_times_x"].flatten())
