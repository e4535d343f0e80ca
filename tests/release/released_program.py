"""A user's program, written against release 0.1.0 (72be297). It uses every name in that release's reference.

`python released_program.py FILE` wrote tests/data/release_0_1/values.json with that release. Neither is ever changed.
"""

import dataclasses
import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import nn

import otfs_torch as ot
from otfs_torch import channel, metrics, receivers, recordings, reference, stages, train, waveform
from otfs_torch.cli import main
from otfs_torch.errors import MismatchWarning

FRAME = ot.Frame(8, 16, "qpsk", 30e3, 24e9, "one_sided", 0, None, None, (2, 3), (3, 4), (-0.5, 2.0), (-2.0, 2.0))
STATE_ATTRIBUTES = """frame layer max_paths samples noise_var noise_known disturbance paths channel previous_channel
    image previous_image symbols previous_symbols basis prox_input step_size inner_iterations prox_solved penalty
    penalty_bound curvature eigenvector site_mean site_var whitening equalised llr"""


def digest(*values):
    """Shape, norm and a weighted sum of each array: a few numbers that any change would move."""
    result = []
    for value in values:
        array = np.asarray(value.detach().resolve_conj() if isinstance(value, torch.Tensor) else value).astype(complex)
        total = (array.ravel() * np.cos(np.arange(array.size))).sum()
        result += [*array.shape, float(np.linalg.norm(array)), total.real, total.imag]
    return result


def sent(frames=4, snr_db=14):
    return ot.draw_frames(FRAME, ot.RandomTargets(targets=2, separation=4), snr_db, frames, seed=3, first=2)


def frames_and_waveforms():
    frame = ot.Frame(M=12, N=20, modulation="16qam", band="centred", prefix=6, pilot=(5, 9), pilot_amplitude=7.0)
    fitted = frame.fitted_to(2e-6, 1000.0)
    bits = torch.arange(frame.num_bits) % 3 % 2
    grid = frame.place(frame.constellation.map(bits))
    samples = waveform.add_prefix(frame, waveform.modulate(grid))
    back = frame.extract(waveform.demodulate(frame, waveform.remove_prefix(frame, samples)))
    alphabet = waveform.Constellation("8psk")
    return digest(
        [frame.num_bits, frame.sample_rate, frame.delay_resolution * 1e6, frame.doppler_resolution],
        [fitted.guard, fitted.pilot_region, fitted.delay_window, fitted.doppler_window],
        *(samples, back, waveform.transmit(frame, bits)),
        *(alphabet.llr(back + 0.01j, torch.tensor(0.5)), alphabet.project(back), alphabet.decide(back)),
    )


def channels():
    truth: channel.Transmission = sent()
    paths = ot.Paths.of(truth.paths.gain, truth.paths.delay, truth.paths.doppler).strongest_first()
    operator, grid, offsets = ot.EffectiveChannel(FRAME, paths), FRAME.place(truth.symbols), torch.arange(-3, 4)
    taps = channel.effective_response(FRAME, paths, offsets, offsets)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "t.csv").write_text("channel,gain_re,gain_im,delay_s,doppler_hz\n1,1,2,1e-6,300\n2,0,1,0,-90\n")
        scenarios: list[channel.Scenario] = [channel.PathTable(Path(folder, "t.csv"), normalise=True)]
    scenarios.append(channel.DelayProfile("tdl_d", speed=20.0, delay_spread_s=1e-7, rays=2))
    return digest(
        *(truth.samples, truth.bits, truth.noise_var, paths.count, paths.active, taps),
        *(operator.forward(grid), operator.adjoint(grid), operator.matrix()),
        *(operator.send(truth.symbols), operator.match(truth.samples)),
        channel.twisted_convolution(FRAME, taps, offsets, offsets, grid),
        channel.add_noise(truth.samples, truth.noise_var, torch.Generator().manual_seed(1)),
        *(ot.draw_frames(FRAME, scenario, 10, 3).samples for scenario in scenarios),
    )


def of_estimate(estimate: ot.Estimate):
    paths = estimate.paths
    return digest(
        *(estimate.bits, estimate.llr, estimate.symbols, estimate.equalised, estimate.noise_var),
        *(estimate.residual_var, estimate.status, estimate.iterations, estimate.channel.gain),
        *(paths.gain, paths.delay, paths.doppler, paths.active),
        *([] if paths.delay_std is None else [paths.delay_std, paths.doppler_std]),
    )


def shipped_receivers():
    truth, result = sent(), []
    for name in ("lmmse", "two_step", "tuned", "unrolled", "untrained", "turbo"):
        assert name in receivers.receiver_names()
        result += of_estimate(ot.load_receiver(name, FRAME)(truth.samples, truth.noise_var))
    result += of_estimate(ot.load_receiver("turbo")(truth.samples.numpy()))
    for name in ("lmmse_csi", "ep_csi"):
        result += of_estimate(ot.load_receiver(name)(truth.samples, truth.noise_var, truth=truth.paths))
    return result


def papers_receivers():
    """Their iterates depend on rounding, so only what they end with is held."""
    truth = sent(2)
    estimate = ot.load_receiver("paper")(truth.samples, truth.noise_var, trace=True)
    trace: receivers.Trace = estimate.trace
    assert ot.Status(int(estimate.status[0])) is ot.Status.CONVERGED
    assert ot.Status.CONVERGED.message
    short = {"layers": 2, "layer.prox.max_steps": 9}
    for name in ("ordinary", "paper_literal", "unrolled_paper", "known_symbols"):
        told = truth.symbols if name == "known_symbols" else None
        assert ot.load_receiver(name, **short)(truth.samples, truth.noise_var, truth=told).llr.isfinite().all()
    shapes = [values.shape for values in (trace.objective, trace.inner_iterations, trace.penalty)]
    return digest(estimate.bits, estimate.paths.count, estimate.paths.delay.round(decimals=1), shapes)


class Meddler(nn.Module):
    """Reads every attribute of the state, and replaces some of each family."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def forward(self, state: stages.State):
        values = {name: getattr(state, name) for name in STATE_ATTRIBUTES.split()}
        self.seen += digest(*(value for value in values.values() if isinstance(value, torch.Tensor)), state.residual)
        state = dataclasses.replace(state.replace(**values), penalty_bound=state.penalty_bound + 1)
        state = state.replace(penalty=1.5 * state.penalty, previous_symbols=state.symbols, site_var=state.site_var / 2)
        state = state.with_paths(state.paths.replace(gain=0.99 * state.paths.gain))
        assert state.image is None
        return state.with_channel(state.channel).replace(previous_channel=state.channel, previous_image=None)


def own_stages():
    truth, meddler, s = sent(), Meddler(), stages
    start = {"read": s.PilotReadOff(), "lmmse": s.Lmmse("dense", 1e-4, 200), "penalty": s.StartPenalty(0.05)}
    layer = {
        "channel": s.ChannelStep(0.8, s.Fista(cap=0.3), long=True, basis_tolerance=1e-6, oversampling=4),
        "prox": s.AnmProx(4.0, s.Decay(1e-7, 10, 1.1), solver="newton", max_steps=200, first_steps=200),
        "build": s.BuildChannel(),
        "symbols": s.SymbolStep(step=1.0, momentum=0.2, penalty=None, softness=0.01, steps=2, curvature="power"),
        "penalty": s.PenaltyHomotopy(growth=1.1, period=10, rest=1e-4),
        "own": meddler,
    }
    finish = {
        "merge": s.MergeAtoms(radius=0.03),
        "refit": s.GainRefit(ridge=1.0),
        "guard": s.GuardNoise(),
        "interference": s.Interference(solver="auto"),
        "refine": s.PathRefinement(steps=4),
        "search": s.PathBirthDeath(false_alarm=3e-3, threshold=1.0, births=1, deaths=1, steps=6, oversampling=2),
        "noise": s.NoiseEstimate(),
        "detect": s.ExpectationPropagation(rounds=2, damping=0.3, inflation=7.0, solver="dense"),
        "own": meddler,
        "demap": s.Demap(step=1.0, scale=1.0, leak=0.1, keep_decisions=False),
    }
    receiver = receivers.Receiver(FRAME, "mine", start, layer, finish, 2, s.PaperStop(1e-2, 1e-4), max_paths=8)
    estimate = receiver(truth.samples, truth.noise_var)
    state = s.State.initial(FRAME, truth.samples, truth.noise_var)
    rests = s.NoiseStop(channel=0.3, symbols=1e-3)(state, state[:].replace(layer=1))
    return meddler.seen + of_estimate(estimate) + digest(rests, s.Schedule("step", [0.5, 0.7])(state.replace(layer=1)))


def measures():
    truth = sent()
    config = {
        "name": "mine",
        "start": {"read": {"_target_": "otfs_torch.stages.PilotReadOff"}},
        "finish": {"lmmse": {"_target_": "otfs_torch.stages.Lmmse"}},
        "noise_estimator": "turbo",
    }
    plain, estimate = (r(truth.samples) for r in (receivers.build_receiver(config, FRAME), ot.load_receiver("turbo")))
    matches: metrics.Matches = metrics.associate(truth.paths, estimate.paths)
    bounds: metrics.Bounds = metrics.cramer_rao(FRAME, truth.paths, truth.symbols, truth.noise_var)
    return digest(
        *(metrics.bit_errors(truth.bits, plain.bits), metrics.channel_nmse(FRAME, truth.paths, estimate.paths)),
        *(matches.detected, matches.slot, matches.delay_error, matches.doppler_error, matches.false_alarms),
        *(1e3 * bounds.delay, 1e3 * bounds.doppler, 1e3 * bounds.channel),
    )


def files():
    frame = ot.Frame(band="centred", prefix=8)
    samples = waveform.transmit(frame, sent().bits).flatten().numpy()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "x.sigmf-meta")
        recordings.write_waveform(path, frame, np.pad(samples, 50))
        recording: recordings.Recording = recordings.open_recording(path)
        assert ot.Frame(**recording.frame_settings) == frame
        stream = recordings.Stream.of(recording, frame)
        block: recordings.Block = next(recordings.frames_of(stream, frame, False, 50, 3))
        found = next(recordings.frames_of(stream, frame, sync=True))
        assert main(["receive", str(path), "sync=true", f"out={folder}/r.json"]) == 0
        result = json.loads(Path(folder, "r.json").read_text())["frames"]
        made = recordings.Recording(Path("x"), samples.shape, samples.__getitem__)
        return digest(
            *([recording.sample_rate, stream.length, stream.stride, stream.step], stream.read(40, 90)),
            *(block.samples, block.start, found.start, np.round(found.carrier_offset_hz, -2)),
            *([list(map(int, f["bits"])) for f in result], recordings.Stream.of(made, frame).read(0, 9)),
        )


def training():
    receiver = ot.load_receiver("unrolled", FRAME, weights=None, layers=2, **{"finish.prune": None})
    frames = train.SimulatedFrames(FRAME, ot.RandomTargets(separation=2), (0.0, 30.0), (1, 2), 8, 1)
    batch, loss = frames.training(1, 0), train.Loss(bits=1.0, channel=1.0, residual=0.5)
    value = loss(FRAME, receiver(batch.samples, batch.noise_var), batch)
    recorded = train.RecordedFrames(batch.samples, batch.noise_var, batch_size=3, seed=2)
    module = train.ReceiverModule(receiver, frames, loss, 0.01, 1, 1, single=False, weight_decay=0.1)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        weights = train.fit(module, folder, tensorboard=False, command="mine", enable_progress_bar=False)
        other = ot.load_receiver("unrolled", ot.Frame(M=9), weights=None, layers=2)
        receivers.load_weights(other, weights)
        receivers.save_weights(other, Path(folder, "again.safetensors"), command="copied")
        try:
            receivers.load_weights(ot.load_receiver("unrolled"), weights)
        except ot.InputError:
            value = value + 1
    assert any(warning.category is MismatchWarning for warning in caught)
    return digest(value, batch.samples, recorded.training(0, 0).samples, other.layer.channel.step.offset)


def dense_reference():
    model, truth = reference.Model(M=8, N=16, order=4), sent(1)
    first: reference.Iterate = next(reference.algorithm_2(model, truth.samples[0].numpy(), 0.04, max_steps=5))
    atoms, steps = reference.algorithm_1(model, first.h, 1.0, 100.0, 1e-2, [], 4)
    return digest(first.symbols, first.objective, first.penalty, first.inner_iterations, atoms, steps)


def learned_tensors():
    tensors = sorted(ot.load_receiver("unrolled").state_dict().items())
    return [f"{name} {list(value.shape)}" for name, value in tensors] + digest(*(value for _, value in tensors))


PARTS = (
    *(frames_and_waveforms, channels, shipped_receivers, papers_receivers, own_stages),
    *(measures, files, training, dense_reference, learned_tensors),
)

if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps({part.__name__: part() for part in PARTS}) + "\n")
