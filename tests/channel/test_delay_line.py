"""The delay line against one FFT for each path, and its loops against their torch forms and finite differences."""

import contextlib

import pytest
import torch
from probes import kernels_run
from torch.autograd import gradcheck, gradgradcheck

from otfs_torch import EffectiveChannel, Frame, load_frame
from otfs_torch.channel.medium import Field, field_of_taps
from otfs_torch.channel.spans import window_spans
from otfs_torch.kernels import torch_forms
from otfs_torch.support.tensors import complex_normal

FRAMES = {
    "paper": Frame(),
    "centred": Frame(prefix=3, time="centred"),
    "pulses": Frame(9, 15, band="centred", delay_pulse="rrc", doppler_pulse="gaussian", doppler_window=(-0.5, 2)),
    "blocks": Frame(12, 10, block_prefix=3, guard=(3, "all")),
    "ofdm": load_frame("ofdm"),
    "transmitters": Frame(16, transmitters=2, delay_window=(-1.5, 2)),
}


def random_field(frame, generator, antennas=3):
    spans = window_spans(frame)
    delay, doppler = (span.atoms(torch.zeros(0, dtype=torch.float64)).cdouble() for span in spans)
    gains = complex_normal((2, antennas * frame.transmitters, delay.shape[1], doppler.shape[1]), generator)
    return Field(frame, delay @ gains @ doppler.T, spans, torch.ones(2))


def ray_by_ray(field):
    """In parts that are too small to be taken as a field again."""
    paths = field.paths
    starts = range(0, paths.gain.shape[1], 32)
    return [EffectiveChannel(field.frame, paths.map(lambda v, at=at: v[..., at : at + 32])) for at in starts]


@pytest.mark.parametrize("compiled", [True, False], ids=["kernels", "torch"])
@pytest.mark.parametrize("name", FRAMES)
def test_a_field_is_the_sum_of_its_paths(name, compiled, generator):
    frame = FRAMES[name]
    taps = complex_normal((2, frame.transmitters, 4, 3), generator)
    for field in (random_field(frame, generator), field_of_taps(frame, taps, [-1, 0.25, 1.3, 2], [-1, 0, 0.7])):
        symbols, whole = complex_normal((2, 5, frame.num_symbols), generator), EffectiveChannel(frame, field)
        with contextlib.nullcontext() if compiled else torch_forms(), kernels_run() as run:
            samples = whole.send(symbols)
            matched = whole.match(samples)
        assert run["delay_line"] == 2 * compiled
        torch.testing.assert_close(samples, sum(part.send(symbols) for part in ray_by_ray(field)))
        torch.testing.assert_close(matched, sum(part.match(samples) for part in ray_by_ray(field)))


@pytest.mark.parametrize("compiled", [True, False], ids=["kernels", "torch"])
@pytest.mark.parametrize("name", FRAMES)
def test_the_correlation_is_the_adjoint_in_the_image(name, compiled, generator):
    field = random_field(frame := FRAMES[name], generator)
    line, samples = field.line, complex_normal((2, 2, 3, frame.cells), generator)
    copies = line.copies(complex_normal((2, 2, frame.transmitters * frame.cells), generator))
    with contextlib.nullcontext() if compiled else torch_forms():
        forward = (line.send(field.taps, copies).conj() * samples).sum()
        backward = (field.image.conj() * line.image(line.correlate(copies, samples))).sum()
    torch.testing.assert_close(forward, backward)


def test_single_precision_is_as_exact_as_it_can_be(generator):
    field = random_field(frame := Frame(32, delay_window=(-0.5, 8)), generator)
    symbols = complex_normal((2, frame.num_symbols), generator)
    exact = EffectiveChannel(frame, field).send(symbols)
    single = EffectiveChannel(frame, field.to(torch.float32)).send(symbols.cfloat())
    assert single.dtype == torch.complex64
    assert (single - exact).norm() < 2e-6 * exact.norm()


@pytest.mark.parametrize("loop", ["send", "match", "correlate"])
def test_the_loops_are_each_others_gradients(loop, generator):
    field = random_field(frame := FRAMES["blocks"], generator, 2)
    copies, samples = (complex_normal((2, 2, 2, frame.cells), generator) for _ in range(2))
    inputs = {"send": (field.taps, copies), "match": (field.taps, samples), "correlate": (copies, samples)}[loop]
    inputs = [value.clone().requires_grad_() for value in inputs]
    with kernels_run() as run:
        assert gradcheck(getattr(field.line, loop), inputs, fast_mode=True)
        assert gradgradcheck(getattr(field.line, loop), inputs, fast_mode=True)
    assert run["delay_line"]
