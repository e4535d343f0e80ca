"""`isac` decodes with a field, and then senses."""

import warnings

import numpy as np
import pytest
import torch

import otfs_torch as ot
from otfs_torch.channel.aliases import pilot_periods
from otfs_torch.errors import MismatchWarning
from otfs_torch.experiments.tally import summarise, tally
from otfs_torch.waveform import Layout

RADIO = {"M": 32, "prefix": 8, "band": "centred", "guard": (5, 3), "pilot_region": (4, 2), "delay_window": (-0.5, 4.5)}


def scored(name, frame, sent, array=None, **overrides):
    estimate = ot.load_receiver(name, frame, array, **overrides)(sent.samples)
    return summarise(tally(frame, sent, estimate, 1.0, array, True, None)), estimate


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frame", "scenario", "snr_db", "frames", "array"),
    [
        (ot.Frame(), ot.load_scenario("three_close"), 4, 200, None),
        (ot.Frame(), ot.load_scenario("three_close"), 30, 200, None),
        (ot.load_frame("spread"), ot.load_scenario("targets"), 10, 200, None),
        (ot.Frame(**RADIO), ot.RandomTargets(4, max_delay=4), 9, 100, None),
        (ot.Frame(), ot.load_scenario("three_close"), 3, 100, ot.Array(4, 0.5)),
    ],
    ids=["low SNR", "high SNR", "spread", "large", "array"],
)
def test_it_decodes_and_senses_as_well_as_turbo(frame, scenario, snr_db, frames, array):
    sent = ot.draw_frames(frame, scenario, snr_db, frames, seed=11, array=array)
    (own, estimate), (other, _) = (scored(name, frame, sent, array) for name in ("isac", "turbo"))
    assert own["bit_errors"] <= 1.15 * other["bit_errors"] + 15
    assert own["detection_rate"] > other["detection_rate"] - 0.02
    assert own["false_alarms"] <= 0.03 * frames
    assert own["delay_over_crb"] < 1.1 * other["delay_over_crb"]
    assert (estimate.paths.delay_std[estimate.paths.active] > 0).all()
    assert (estimate.paths.azimuth is None) == (array is None)


@pytest.mark.slow
@pytest.mark.parametrize("interferer", ["gfsk", "clicks"])
def test_it_finds_targets_under_interference(interferer):
    frame = ot.Frame(**RADIO)
    loud = ot.load_interferer(interferer, power_db=0)
    sent = ot.draw_frames(frame, ot.RandomTargets(3, max_delay=4), 20, 60, seed=11, interferer=loud)
    figures, _ = scored("isac", frame, sent)
    assert figures["detection_rate"] >= 0.97
    assert figures["false_alarms"] <= 0.06 * 60


@pytest.mark.slow
def test_a_fading_channel_keeps_its_field_and_has_no_targets():
    frame = ot.load_frame("rich")
    sent = ot.draw_frames(frame, ot.load_scenario("tdl_c_rich"), 20, 60, seed=11)
    own, field = (ot.load_receiver(name, frame)(sent.samples) for name in ("isac", "diffuse"))
    assert (own.bits != sent.bits).sum() <= 1.1 * (field.bits != sent.bits).sum() + 10
    assert own.is_field.float().mean() > 0.75
    assert (own.paths.count[own.is_field] > 0).float().mean() < 0.1


@pytest.mark.slow
def test_qam_under_a_spread_pilot_has_no_floor():
    frame = ot.load_frame("spread", modulation="16qam")
    sent = ot.draw_frames(frame, ot.load_scenario("three_close"), 35, 80, seed=11)
    patient, hasty = (ot.load_receiver("isac", frame, attempts=n, layers=30 if n > 1 else 12) for n in (2, 1))
    lost = [int(((one(sent.samples).bits != sent.bits).float().mean(1) > 0.02).sum()) for one in (patient, hasty)]
    assert lost[0] <= 8
    assert lost[0] < lost[1]


@pytest.mark.slow
@pytest.mark.parametrize("power_db", [10, 30, 60])
def test_a_plain_tone_is_cancelled(power_db):
    frame = ot.load_frame("rich")
    sent = ot.draw_frames(frame, ot.RandomTargets(3), 22, 8, seed=11, code="ldpc")
    tone = 10 ** (power_db / 20) * torch.exp(2j * torch.pi * 0.1234 * torch.arange(frame.cells).double())
    estimate = ot.load_receiver("isac", frame, code="ldpc")(sent.samples + tone)
    assert estimate.crc_ok.all()
    torch.testing.assert_close(estimate.interference_power, tone.abs().square()[:8], rtol=0.1, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["isac", "diffuse"])
@pytest.mark.parametrize(("frame", "scenario"), [("paper", "three_close"), ("rich", "tdl_c_rich")])
def test_the_noise_level_is_right_with_a_code(name, frame, scenario):
    frame = ot.load_frame(frame)
    sent = ot.draw_frames(frame, ot.load_scenario(scenario), 38, 16, seed=11, code="ldpc")
    estimate = ot.load_receiver(name, frame, code="ldpc")(sent.samples)
    assert abs(10 * (estimate.noise_var / sent.noise_var).log10().mean()) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("ones", [0.0, 0.35])
def test_data_that_nobody_scrambled_give_one_path(ones):
    frame = ot.Frame(M=64, N=8, guard=(5, "all"), pilot_region=(4, 1), doppler_window=(-1, 1))
    bits = torch.rand(6, frame.num_bits, generator=torch.Generator().manual_seed(0)) < ones
    paths = ot.Paths.of(torch.ones(6, 1).cdouble(), torch.full((6, 1), 0.4).double(), torch.zeros(6, 1).double())
    clean = ot.EffectiveChannel(frame, paths).send(frame.constellation.map(bits, torch.complex128))
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=torch.Generator().manual_seed(1))
    estimate = ot.load_receiver("isac", frame)(clean + 0.05 * noise)
    assert torch.equal(estimate.bits.bool(), bits)
    assert estimate.fits.all()
    assert estimate.paths.count.tolist() == [1] * 6


@pytest.mark.slow
def test_a_frame_without_data_is_searched_directly():
    layout = Layout(np.outer(np.eye(50)[0], [50**0.5, 0]), np.zeros((50, 2)))
    frame = ot.Frame(layout=layout, delay_window=(-24.99, 24.99), doppler_window=(-0.01, 0.01))
    delay = torch.tensor([[-20.3, 3.1, 4.2]]).double()
    paths = ot.Paths.of(torch.ones(1, 3).cdouble(), delay, 0 * delay)
    sent = ot.draw_frames(frame, lambda *_: paths, 40, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = ot.load_receiver("isac", frame)(sent.samples, sent.noise_var).paths
    torch.testing.assert_close(found.delay[found.active].sort().values, delay[0], atol=0.02, rtol=0)
    with pytest.warns(MismatchWarning, match="receiver.layers is that of turbo"):
        ot.load_receiver("isac", frame, layers=3)


@pytest.mark.slow
def test_several_transmitters_decode_and_the_result_says_that_there_are_no_targets(shell):
    frame, array = ot.Frame(M=16, transmitters=2), ot.Array(4)
    sent = ot.draw_frames(frame, ot.RandomTargets(), 20, 4, array=array)
    np.save("two.npy", sent.samples.numpy())
    assert torch.equal(ot.load_receiver("isac", frame, array)(sent.samples).bits, sent.bits)
    assert "no targets" in shell(
        "receive", "two.npy", "frame.M=16", "frame.transmitters=2", "array.elements=4", "axes=fas"
    )


def test_one_full_symbol_of_pilots_breaks_the_period_of_a_comb():
    pilot = np.zeros((32, 40))
    pilot[::8] = 1
    options = {"waveform": "ofdm", "block_prefix": 8, "delay_window": (-1, 6), "doppler_window": (-1, 1)}
    comb = ot.Frame(layout=Layout(pilot, pilot == 0), **options)
    pilot = pilot.copy()
    pilot[:, 0] = 1
    assert pilot_periods(comb)[0] == pytest.approx(4)
    assert pilot_periods(ot.Frame(layout=Layout(pilot, pilot == 0), **options))[0] == np.inf


@pytest.mark.slow
def test_a_refusal_by_paper_names_it():
    with pytest.raises(ot.InputError, match="isac"):
        ot.load_receiver("paper", ot.Frame(modulation="16qam"))


@pytest.mark.slow
def test_it_trains_and_adapts_like_any_other(shell):
    short = "trainer.max_epochs=1", "steps_per_epoch=2", "data.batch_size=4", "validation_batches=1"
    shell("train", "receiver=isac", *short, "out=run")
    shell("transmit", "a.sigmf-meta", "frame=sdr", "frames=40")
    shell("adapt", "a.sigmf-meta", "frame=sdr", "receiver=isac", "out=radio")
    for folder, frame in (("run", ot.Frame()), ("radio", ot.load_frame("sdr"))):
        sent = ot.draw_frames(frame, ot.RandomTargets(2), 25, 8)
        estimate = ot.load_receiver(f"{folder}/weights.safetensors", frame)(sent.samples)
        assert estimate.paths.count.tolist() == [2] * 8
