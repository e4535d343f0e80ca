"""A user's program, written against f36e87b. It uses every name that this release added to the reference.

`python second_program.py FILE` wrote tests/data/release_0_2/values.json with that release. Neither is ever changed.
"""

import json
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from released_program import digest, of_estimate
from torch import nn

import otfs_torch as ot
from otfs_torch import channel, frontend, receivers, recordings, stages, train, waveform
from otfs_torch.plots.distortion import distortion_figure
from otfs_torch.plots.layout import layout_figure

FRAMES = {
    "spread": ot.Frame(layout="spread", pilot_power=0.6, chirp=5.5, pilot_phase=30),
    "matlab": ot.Frame(modulation="16qam", mapping="matlab", fill="columns", zero_rows=1, time="centred"),
    "shaped": ot.Frame(delay_pulse="rrc", doppler_pulse="gaussian", rolloff=0.3, band="centred"),
    "ofdm": ot.Frame(waveform="ofdm", block_prefix=2, layout="scattered", pilot_spacing=(2, 3)),
}


def sent(frame, frames=3, **options):
    return ot.draw_frames(frame, ot.RandomTargets(2, whole_bins=False), 18, frames, seed=5, **options)


def layouts():
    pilot, data = np.zeros((8, 16), complex), np.ones((8, 16), bool)
    pilot[4, 8], data[1:, 4:13] = 7, False
    own = ot.Frame(layout=waveform.Layout(pilot, data, [1, 1j, -1, -1j]))
    result = []
    for frame in (*FRAMES.values(), own):
        truth = sent(ot.Frame(**json.loads(json.dumps(frame.settings()))))
        signal = waveform.Modulator(frame)(truth.bits)
        result += digest(truth.samples, signal, waveform.Demodulator(frame)(signal))
    assert layout_figure(own).axes
    return result


def hardware():
    class Halve(channel.Impairment):
        def forward(self, samples, frame, generator):
            return samples / 2

    radio = channel.Hardware(
        amplifier=channel.Amplifier(model="saleh", backoff_db=8.0, smoothness=2.0),
        carrier=channel.CarrierOffset(most_hz=50.0),
        phase=channel.PhaseNoise(linewidth_hz=5.0),
        iq=channel.IqImbalance(gain_db=0.1, phase_deg=2.0),
        dc=channel.DcOffset(level_db=-30.0),
        own=Halve(),
        quantiser=channel.Quantiser(bits=10, headroom_db=12.0),
    )
    return digest(sent(ot.Frame(), hardware=radio).samples)


def shipped_receivers():
    truth, result = sent(ot.Frame()), []
    old_omp = {"start.paths.threshold": 3.0, "start.paths.leak": 0.005}
    for name, options in (("mp", {}), ("omp", old_omp), ("sbl", {}), ("neural", {})):
        estimate = ot.load_receiver(name, **options)(truth.samples, truth.noise_var)
        result += of_estimate(estimate) + digest(estimate.fits)
    truth = sent(FRAMES["ofdm"])
    return result + digest(ot.load_receiver("one_tap", FRAMES["ofdm"])(truth.samples, truth.noise_var).llr)


@dataclass(frozen=True, eq=False)
class Count(stages.Memory):
    calls: torch.Tensor

    @classmethod
    def initial(cls, state):
        return cls(torch.zeros_like(state.noise_var))


class Counter(nn.Module):
    def check(self, frame):
        assert frame.cells == 128

    def forward(self, state):
        assert state.signal.shape == state.linear_samples.shape == state.residual.shape
        assert callable(state.transmitter)
        return state.remember(Count(state.recall(Count).calls + 1))

    def trace(self, before, after):
        return {"calls": after.recall(Count).calls, "objective.calls": after.recall(Count).calls}


def own_stages():
    s, frame = stages, ot.Frame()
    start = {
        "read": s.PilotReadOff(threshold=1.0),
        "omp": s.MatchingPursuit(oversampling=4, threshold=8.0, leak=0.02),
        "sbl": s.SparseBayes(oversampling=1, threshold=8.0, leak=0.02, rounds=4, radius=0.3),
        "mp": s.MessagePassing(taps=8, damping=0.4, rounds=5),
    }
    layer = {
        "modulation": s.Modulation(transmitter=channel.Amplifier(backoff_db=20)),
        "search": s.PathBirthDeath(spread_start=[0.5]),
        "noise": s.ResidualNoise(scale=1.1, doubt=0.1),
        "detect": s.ExpectationPropagation(tolerance=1e-6, steps=50, afresh=True),
        "own": Counter(),
    }
    finish = {
        "distorted": s.DistortedDetection(passes=1, rounds=2, damping=0.3),
        "noise": s.NoiseEstimate(always=False),
        "check": s.PilotCheck(false_alarm=1e-2),
    }
    truth, ofdm = sent(frame), sent(FRAMES["ofdm"])
    estimate = receivers.Receiver(frame, "mine", start, layer, finish, 2)(truth.samples, truth.noise_var, trace=True)
    taps = {"pilots": s.PilotInterpolation(leak=0.01, margin=0.5), "detect": s.OneTap()}
    plain = receivers.Receiver(FRAMES["ofdm"], start=taps)(ofdm.samples, ofdm.noise_var)
    return of_estimate(estimate) + digest(estimate.trace.objective, estimate.trace.others.parts["calls"], plain.llr)


def front_end():
    frame = ot.Frame(band="centred", prefix=8)
    truth = sent(frame)
    with tempfile.TemporaryDirectory() as folder:
        path, samples = Path(folder, "x.sigmf-meta"), waveform.transmit(frame, truth.bits).flatten().numpy() / 8
        recordings.write_waveform(path, frame, np.pad(samples, 70), frame.sample_rate, "ci16_le")
        chain = frontend.FrontEnd(dc=False, iq=False, carrier=True, matched_filter=True, tracking=True)
        stream = recordings.Stream.of(recordings.open_recording(path), frame, None, False)
        block = next(recordings.frames_of(stream, frame, chain))
    bits = ot.load_receiver("turbo", frame)(block.samples).bits
    return digest(block.start, block.clock_offset_ppm, chain.found["bursts"], bits)


def adaptation():
    frame, radio = ot.Frame(), channel.Hardware(amplifier=channel.Amplifier())
    truth, receiver = sent(frame, 30, hardware=radio), ot.load_receiver("neural", frame)
    frames = train.RecordedFrames(truth.samples, truth.noise_var, 4, 0, truth.bits)
    with tempfile.TemporaryDirectory() as folder:
        result: train.Adaptation = train.adapt(receiver, frames, folder, 1, 1, 0.03, enable_progress_bar=False)
        again = ot.load_receiver(result.weights, frame)
    assert isinstance(again.layer.modulation.transmitter, stages.LearnedDistortion)
    assert distortion_figure(again.layer.modulation.transmitter, frame).axes
    assert result.after_db <= result.before_db or not result.kept
    mixed = train.SimulatedFrames(frame, batch_size=3, hardware=radio, modulations=["qpsk", "16qam"])
    train.ReceiverModule(again, mixed, known_noise=False, freeze=["*.transmitter.*"], frame_clip=4)
    return digest(result.held_back, mixed.training(1, 0).samples)


PARTS = (layouts, hardware, shipped_receivers, own_stages, front_end, adaptation)

if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps({part.__name__: part() for part in PARTS}) + "\n")
