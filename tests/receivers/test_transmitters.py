"""Several transmitters."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch

import otfs_torch as ot
from otfs_torch.metrics import channel_nmse
from otfs_torch.waveform import Layout, Modulator, demodulate, modulate

TWO = ot.Frame(16, transmitters=2)


def test_the_channel_is_the_sum_of_the_transmitters_own():
    sent, single = ot.draw_frames(TWO, ot.RandomTargets(), 200, 2, array=ot.Array(3)), ot.Frame(16)
    grids, gains = demodulate(single, Modulator(TWO)(sent.symbols)), sent.paths.gains.unflatten(1, (3, 2))
    each = (ot.EffectiveChannel(single, sent.paths.with_gains(gains[:, :, t]))(grids[:, t]) for t in (0, 1))
    torch.testing.assert_close(modulate(sum(each)), sent.samples)
    channel = ot.EffectiveChannel(TWO, sent.paths)
    torch.testing.assert_close(
        channel.match(flat := sent.samples.flatten(1)), (channel.data_matrix().mH @ flat[..., None])[..., 0]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frame", "antennas", "snr_db"),
    [
        (
            ot.Frame(
                layout=Layout(
                    TWO.pilot_grid, TWO.data_mask & ((np.arange(16) < 8) == np.eye(2, dtype=bool)[0, :, None, None])
                )
            ),
            1,
            4,
        ),
        (ot.Frame(32, 32, transmitters=4), 8, -6),
    ],
    ids=["halves", "four"],
)
def test_blind_decoding_is_near_that_with_the_channel(frame, antennas, snr_db):
    array = ot.Array(antennas)
    sent = ot.draw_frames(frame, ot.RandomTargets(3, 2), snr_db, 40 // antennas, array=array)
    blind = ot.load_receiver("diffuse", frame, array)(sent.samples.to(torch.complex64))
    told = ot.load_receiver("ep_csi", frame, array)(sent.samples, sent.noise_var, truth=sent.paths)
    errors = [float((one.bits != sent.bits).double().mean()) for one in (blind, told)]
    assert 0.002 < errors[1] < 0.05
    assert errors[0] < 2 * errors[1]


def test_each_has_its_own_codeword_and_gradients_pass():
    array = ot.Array(2)
    sent = ot.draw_frames(TWO, ot.RandomTargets(), 12, 4, array=array, code="ldpc")
    single = ot.load_code().on(ot.Frame(layout=Layout(TWO.pilot_grid[1], TWO.data_mask)))
    assert torch.equal(single.encode(sent.info_bits.chunk(2, 1)[1]), sent.bits.chunk(2, 1)[1])
    estimate = (receiver := ot.load_receiver("diffuse", TWO, array, code="ldpc").thaw())(sent.samples)
    assert estimate.crc_ok.all()
    assert torch.equal(estimate.info_bits, sent.info_bits)
    channel_nmse(TWO, sent.paths, estimate.channel).backward()
    assert 0 < receiver.layer.prox.output.grad.norm() < torch.inf


@pytest.mark.slow
def test_the_commands(shell):
    link = "frame.M=16", "frame.transmitters=2", "array.elements=2"
    words = "scenario.powers_db=[0,-12]", "snr_db=12", "frames=8", "figures=[]", "known_noise=false"
    shell("simulate", "-m", "receiver=lmmse,lmmse_csi,diffuse", *link, *words, "out=run")
    for row in csv.DictReader(Path("run/summary.csv").read_text().splitlines()):
        assert int(row["bit_errors_tx0"]) + int(row["bit_errors_tx1"]) == int(row["bit_errors"])
        assert int(row["bit_errors_tx0"]) < int(row["bit_errors_tx1"])
    shell("dataset", "a.npz", *link, "frames=6", "snr_db=25")
    assert "of each transmitter: 0, 0" in shell("receive", "a.npz", "out=a.json")
    tiny = "steps_per_epoch=1", "trainer.max_epochs=1", "validation_batches=1", "data.batch_size=3", "receiver.layers=2"
    assert "weights" in shell("train", "receiver=diffuse", "data.file=a.npz", *tiny)
    assert "layout_1.png" in shell("layout", *link[:2])
    shell("transmit", "b.sigmf-meta", *link[:2], "frame.prefix=2", "frames=2")
    assert "0 bit errors" in shell("receive", "b.sigmf-meta")
    assert "\n0 bit errors" in shell("receive", "b.sigmf-meta", "sync=true")
    shell.refuses("use receiver=isac", "simulate", *link, "receiver=turbo")


def test_pilots_that_look_alike_are_refused():
    with pytest.raises(ot.InputError, match="cannot be told apart"):
        ot.Frame(layout=Layout(np.stack([TWO.pilot_grid[0], np.roll(TWO.pilot_grid[0], 1, 0)]), TWO.data_mask))
    for layout in ("embedded", "spread"):
        frame = ot.Frame(16, transmitters=4, layout=layout)
        assert (
            ot.Frame(**ot.Frame(layout=Layout(frame.pilot_grid, frame.data_masks)).settings()).num_bits
            == frame.num_bits
        )
