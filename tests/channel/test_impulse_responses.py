"""`scenario=cir`, against Sionna's own channel in the time domain."""

import numpy as np
import pytest
import torch

import otfs_torch as ot
from otfs_torch.channel import ImpulseResponses
from otfs_torch.waveform import add_prefix, modulate, remove_prefix

FRAME = ot.Frame(32, 16, band="centred", prefix=40, delay_window=(-0.5, 4))


@pytest.fixture(scope="module")
def sionna_cir():
    with torch.random.fork_rng():
        from sionna.phy.channel.tr38901 import TDL

        model = TDL(
            "C",
            300e-9,
            FRAME.carrier_frequency,
            min_speed=30.0,
            max_speed=30.0,
            num_rx_ant=2,
            precision="double",
            device="cpu",
        )
        return model(3, FRAME.length + 80, FRAME.sample_rate)


@pytest.mark.parametrize("every", [1, 24])
def test_the_channel_is_sionnas(every, sionna_cir, tmp_path, generator):
    from sionna.phy.channel import ApplyTimeChannel, cir_to_time_channel

    a, tau = sionna_cir
    np.savez(tmp_path / "a.npz", a=a[..., ::every].numpy(), tau=tau.numpy())
    paths = ImpulseResponses(tmp_path / "a.npz", FRAME.sample_rate / every)(FRAME, range(3), generator)
    # Sionna cuts its sinc short, so the signal keeps away from the band's edges, and the frame's end is left out.
    spectrum = torch.randn(3, FRAME.cells, dtype=torch.complex128, generator=generator)
    sent = torch.fft.ifft(spectrum * (torch.fft.fftfreq(FRAME.cells).abs() < 0.25))
    grid = ot.waveform.demodulate(FRAME, sent)
    ours = modulate(ot.EffectiveChannel(FRAME, paths)(grid))
    late = torch.cat([a[..., :1].expand(*a.shape[:-1], 40), a[..., :-40]], -1)  # Its output begins 40 samples early.
    taps = cir_to_time_channel(FRAME.sample_rate, late, tau, -40, 40)
    channel = ApplyTimeChannel(FRAME.length, 81, precision="double", device="cpu")
    theirs = remove_prefix(FRAME, channel(add_prefix(FRAME, sent)[:, None, None], taps)[:, 0, :, 40:-40])
    assert (ours - theirs)[..., :-40].abs().square().sum() < 2e-4 * theirs.abs().square().sum()


@pytest.mark.slow
def test_a_file_drives_the_commands_or_is_refused(sionna_cir, shell):
    a, tau = (values.numpy() for values in sionna_cir)
    files = {
        "good": (a[..., ::8], tau),
        "coarse": (a[..., ::130], tau),
        "odd": (a[0, 0], tau),
        "short": (a[..., :9], tau),
    }
    for name, (gains, delays) in files.items():
        np.savez(f"{name}.npz", a=gains, tau=delays)

    def words(name, every, antennas=2):
        rate = f"scenario.step_rate_hz={FRAME.sample_rate / every}"
        return "scenario=cir", f"scenario.path={name}.npz", rate, f"array.elements={antennas}"

    assert "diffuse" in shell("simulate", *words("good", 8), "receiver=diffuse", "frames=3", "snr_db=20", "figures=[]")
    assert "gains" in shell("dataset", "d.npz", *words("good", 8), "frames=3")
    tiny = "steps_per_epoch=1", "trainer.max_epochs=1", "validation_batches=1", "data.batch_size=3", "receiver.layers=2"
    assert "weights" in shell("train", *words("good", 8), "receiver=diffuse", *tiny)
    shell.refuses("too coarse in time", "simulate", *words("coarse", 130), "receiver=turbo")
    shell.refuses("a must be complex [batch", "simulate", *words("odd", 8), "receiver=turbo")
    shell.refuses("save more steps", "simulate", *words("short", 1), "receiver=turbo")
    shell.refuses("array.elements=2", "simulate", *words("good", 8, 1), "receiver=turbo")
