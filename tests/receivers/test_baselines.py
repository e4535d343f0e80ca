"""The baselines against closed forms, enumeration and each other."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.special import softmax

from otfs_torch import EffectiveChannel, Frame, InputError, Paths, RandomTargets, draw_frames, load_receiver
from otfs_torch.metrics import associate, channel_nmse
from otfs_torch.receivers import Receiver
from otfs_torch.stages import ExpectationPropagation, MessagePassing, OneTap
from otfs_torch.support.tensors import complex_normal
from otfs_torch.waveform import Demodulator, Layout, Modulator, demodulate

OFDM = Frame(waveform="ofdm", block_prefix=2, layout="scattered")
TINY = Frame(modulation="bpsk", layout=Layout(np.zeros((3, 4)), np.ones((3, 4))))


def errors(receiver, sent):
    truth = sent.paths if receiver.told else None
    return int((receiver(sent.samples, sent.noise_var, truth=truth).bits != sent.bits).sum())


def test_whole_bins_are_whole_and_distinct():
    paths = draw_frames(Frame(), RandomTargets(4, whole_bins=True, max_delay=2), 10, 200).paths
    cells = 10 * paths.delay + paths.doppler
    assert set(cells.flatten().tolist()) == {10 * delay + doppler for delay in range(3) for doppler in (-1, 0, 1)}
    assert (cells.sort().values.diff() > 0).all()
    assert not paths.delay[:, 0].any()


@pytest.mark.slow
def test_mp_is_no_worse_than_lmmse_on_whole_bins():
    sent = draw_frames(Frame(), RandomTargets(3, whole_bins=True), 10, 100)
    assert errors(load_receiver("mp"), sent) <= errors(load_receiver("lmmse"), sent)


def tiny_problem(targets, frames):
    """Frames of 12 bits, their channel matrices and received grids, and what `mp` decides with the true channel."""
    sent = draw_frames(TINY, RandomTargets(targets, whole_bins=True), 3, frames)
    receiver = Receiver(TINY, start={"detect": MessagePassing(taps=targets)}, told="paths")
    decided = receiver(sent.samples, sent.noise_var, truth=sent.paths).bits
    return sent, EffectiveChannel(TINY, sent.paths).matrix(), demodulate(TINY, sent.samples).flatten(1), decided


@pytest.mark.slow
@pytest.mark.parametrize("targets", [1, 2])
def test_mp_against_maximum_likelihood(targets):
    sent, matrices, grids, decided = tiny_problem(targets, 400)
    words = torch.tensor(list(itertools.product((0, 1), repeat=12)))
    best = words[(matrices @ TINY.constellation.map(words).T - grids[..., None]).abs().square().sum(1).argmin(1)]
    # A test below holds the messages themselves exact. On a graph with loops they leave 1.7% of bits off the best.
    assert (decided != best).double().mean() <= (0.02 if targets > 1 else 0)
    if targets > 1:  # It takes the other symbol in a cell for Gaussian, and so stays short of the best.
        assert (
            (best != sent.bits).sum() <= (decided != sent.bits).sum() < errors(load_receiver("lmmse_csi", TINY), sent)
        )


def messages_one_by_one(matrix, grid, noise_var, points, damping=0.4, rounds=30):
    edges = list(zip(*np.nonzero(abs(matrix) > 1e-6), strict=True))
    belief, best = {edge: np.full(2, 0.5) for edge in edges}, -1
    for _ in range(rounds):
        logs, totals = {}, np.zeros((len(grid), 2))
        for cell, symbol in edges:
            others = [edge for edge in edges if edge[0] == cell and edge[1] != symbol]
            mean = sum(matrix[edge] * (belief[edge] @ points) for edge in others)
            variance = noise_var + sum(abs(matrix[e]) ** 2 * (1 - abs(belief[e] @ points) ** 2) for e in others)
            logs[cell, symbol] = -(abs(grid[cell] - mean - matrix[cell, symbol] * points) ** 2) / variance
            totals[symbol] += logs[cell, symbol]
        belief = {e: damping * belief[e] + (1 - damping) * softmax(totals[e[1]] - logs[e]) for e in edges}
        sure = (softmax(totals, 1).max(1) >= 0.99).mean()
        if sure >= best:
            best, bits = sure, totals.argmax(1)
        if sure == 1 or sure < best - 0.2:
            break
    return bits


@pytest.mark.slow
def test_mp_decides_as_its_equations_do():
    sent, matrices, grids, decided = tiny_problem(2, 40)
    points, noise_var = TINY.constellation.map(torch.tensor([0, 1])).numpy(), float(sent.noise_var[0])
    for matrix, grid, bits in zip(matrices.numpy(), grids.numpy(), decided.numpy(), strict=True):
        assert (messages_one_by_one(matrix, grid, noise_var, points) == bits).all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most_db"), [("omp", -17), ("sbl", -18)])
def test_sparse_estimators_report_paths_and_take_any_detector(name, most_db):
    sent = draw_frames(Frame(), RandomTargets(), 20, 60)
    for detector in (ExpectationPropagation(), MessagePassing()):
        estimate = load_receiver(name, **{"start.detect": detector})(sent.samples, sent.noise_var)
        assert (estimate.bits != sent.bits).double().mean() < 0.01
    assert 10 * channel_nmse(Frame(), sent.paths, estimate.channel).log10() < most_db
    assert associate(sent.paths, estimate.paths).detected.double().mean() > 0.9


def test_sbl_finds_a_lone_path_between_its_grid_points():
    frame = Frame()
    paths = Paths.of(*(torch.tensor([[value]], dtype=torch.float64) for value in (1.0, 0.73, -1.21)))
    samples = EffectiveChannel(frame, paths).send(torch.zeros(1, 65, dtype=torch.complex128))
    # It counts 2% of the power as leaking data, which ends its search there. Without that floor it splits the path.
    found = load_receiver("sbl")(samples, 1e-4).paths
    assert [found.count.item(), found.delay[0, 0], found.doppler[0, 0]] == pytest.approx([1, 0.73, -1.21], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [5, 15])
def test_ofdm_with_the_true_channel_has_the_rayleigh_ber(snr_db):
    def static(frame, numbers, generator):
        gain = complex_normal((len(numbers), 3), generator) / math.sqrt(3)
        return Paths.of(gain, torch.tensor([0.0, 0.8, 2.0]), torch.zeros(3))

    sent, per_bit = draw_frames(OFDM, static, snr_db, 4000), 10 ** (snr_db / 10) / 2
    ber = errors(Receiver(OFDM, start={"detect": OneTap()}, told="paths"), sent) / sent.bits.numel()
    assert ber == pytest.approx((1 - math.sqrt(per_bit / (1 + per_bit))) / 2, rel=0.06)


def test_ofdm_goes_through_the_physical_channel():
    sent = draw_frames(OFDM, RandomTargets(2, whole_bins=True, max_delay=2), 200, 1)
    waveform, paths, ticks = Modulator(OFDM)(sent.bits)[0], sent.paths[0], torch.arange(160) - 2
    assert torch.allclose(waveform[2:10], torch.fft.ifft(OFDM.place(sent.symbols)[0, :, 0], norm="ortho"))
    rays = zip(paths.gain, paths.delay, paths.doppler, strict=True)
    received = sum(
        g * torch.exp(2j * math.pi * k * ticks.double() / 160) * waveform.roll(int(lag)) for g, lag, k in rays
    )
    torch.testing.assert_close(Demodulator(OFDM)(received), demodulate(OFDM, sent.samples[0]))


@pytest.mark.slow
def test_on_ofdm_turbo_beats_one_tap_which_is_refused_elsewhere():
    sent = draw_frames(OFDM, RandomTargets(), 20, 30)
    assert (
        errors(load_receiver("turbo", OFDM), sent)
        < errors(load_receiver("one_tap", OFDM), sent)
        < 0.03 * sent.bits.numel()
    )
    with pytest.raises(InputError, match="frame=ofdm"):
        load_receiver("one_tap")


@pytest.mark.slow
def test_omp_is_tuned_for_sensing_too():
    sent = draw_frames(Frame(), RandomTargets(3, 2), 10, 300)
    paths = load_receiver("omp")(sent.samples, sent.noise_var).paths
    matches = associate(sent.paths, paths)
    assert matches.false_alarms.sum() <= 0.25 * paths.count.sum()
    assert matches.detected.sum() >= 0.93 * sent.paths.count.sum()


@pytest.mark.slow
def test_most_of_a_baselines_errors_are_its_partners():
    sent = draw_frames(Frame(), RandomTargets(3, 2), 14, 100)
    count = {name: errors(load_receiver(name), sent) for name in ("sbl", "sbl_ep", "sbl_mp", "mp")}
    assert count["sbl_ep"] < 0.6 * count["sbl"]
    assert count["sbl_mp"] < 0.3 * count["mp"]
