"""A user's program, written against 86f5fe4. It uses every name that this release added to the reference.

`python fourth_program.py FILE` wrote tests/data/release_0_4/values.json with that release. Neither is ever changed.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from released_program import digest
from torch import nn

import otfs_torch as ot
from otfs_torch import channel, coding, receivers, stages, waveform
from otfs_torch.cli import main

FRAME = ot.load_frame("rich", modulation="qpsk")


def sent(frame=FRAME, frames=3, snr_db=24, **options):
    return ot.draw_frames(frame, channel.RandomClusters(clusters=4, rays=20), snr_db, frames, seed=11, **options)


def outcome(estimate):
    """What a receiver that ships has to end with, however it gets there."""
    return digest(estimate.bits, estimate.fits, estimate.is_field, estimate.paths.count)


class Hadamard:
    """Each row of the grid is spread over time by a Walsh-Hadamard transform."""

    cells_alike = True

    def _matrix(self, like):
        matrix = torch.ones(1, 1)
        while len(matrix) < 16:
            matrix = torch.kron(torch.tensor([[1.0, 1.0], [1.0, -1.0]]), matrix)
        return matrix.to(like) / 4

    def to_samples(self, grid):
        return (grid @ self._matrix(grid)).mT.flatten(-2)

    def to_grid(self, samples):
        return samples.unflatten(-1, (16, -1)).mT @ self._matrix(samples)


class Repetition:
    k, n = 20, 60

    def encode(self, bits):
        return bits.repeat(1, 3)

    def decode(self, llr, iterations, memory):
        total = llr.unflatten(1, (3, -1)).sum(1)
        return total, total.repeat(1, 3), None


class Garrote(nn.Module):
    takes_array = True

    def forward(self, state):
        power = state.noisy_map.abs().square()
        return state.with_map(state.noisy_map * power / (power + 4 * state.map_noise[:, None, None]))


def fields():
    truth = sent()
    estimate = ot.load_receiver("diffuse", FRAME)(truth.samples)
    each = ot.load_receiver("diffuse", FRAME, layers=3, weights=None)(truth.samples, truth.noise_var, layers=True)
    shapes = estimate.power_map.shape, [len(each.layers.parts)], each.layers.parts["2"].llr.shape
    return digest(truth.samples, *shapes) + outcome(estimate)


def field_stages():
    s, truth = stages, sent(snr_db=10)
    detector = s.ExpectationPropagation(1, 0.3, solver="matrix_free", tolerance=0, steps=12)
    prox = s.PowerMapProx(updates=1, first_updates=2, width=8)
    layer = {"step": s.FieldStep(steps=4), "prox": prox, "error": s.FieldError(scale=1.0), "detect": detector}
    layer |= {"decode": s.Decode(), "noise": s.FieldNoise(scale=0.7)}
    start = {"noise": s.FirstNoise(under_db=20.0)}
    plain = receivers.Receiver(FRAME, start=start, layer=layer, layers=3)(truth.samples)
    own = receivers.Receiver(FRAME, start=start, layer=layer | {"prox": [Garrote(), Garrote()]}, layers=2)
    return digest(plain.llr, plain.power_map, plain.noise_var, plain.channel.gain, own(truth.samples).llr)


def codes():
    code: coding.Coding = ot.load_code("ldpc", rate=0.4, crc="crc11", iterations=20, loop_iterations=4)
    coded: coding.CodedFrame = code.on(FRAME)
    truth, own = sent(snr_db=12, code=code), coding.load_code(Repetition())
    assert isinstance(Repetition(), coding.Code)
    estimate = ot.load_receiver("diffuse", FRAME, code=code)(truth.samples)
    decoding: coding.Decoding = coded.decode(estimate.llr)
    repeated = ot.load_receiver("turbo", FRAME, code=own)(sent(code=own).samples)
    ldpc = coding.Ldpc(100, 240, 2)
    word = ldpc.encode((torch.arange(100) % 3 == 0)[None].to(torch.uint8))
    info_llr, llr, _ = ldpc.decode(4.0 * word - 2, 10, None)
    return digest(
        *(truth.bits, truth.info_bits, estimate.info_bits, estimate.info_llr > 0, estimate.crc_ok, decoding.ok),
        *(repeated.info_bits, repeated.crc_ok, word, info_llr > 0, llr > 0),
    )


def transmitters():
    frame, array = ot.load_frame("rich", M=32, modulation="qpsk", transmitters=2), ot.Array(4)
    truth = sent(frame, 2, array=array)
    linear = ot.load_receiver("lmmse", frame, array)(truth.samples, truth.noise_var)
    return digest(truth.samples, linear.bits.shape) + outcome(ot.load_receiver("diffuse", frame, array)(truth.samples))


def waveforms():
    assert isinstance(Hadamard(), waveform.Transform)
    result = []
    for kind in (Hadamard(), "afdm"):
        frame = ot.load_frame("spread_rich", modulation="qpsk", waveform=kind)
        truth = sent(frame, 2)
        result += digest(truth.samples) + outcome(ot.load_receiver("diffuse", frame)(truth.samples))
    return result


def impulse_responses():
    steps = np.arange(40)
    gains = np.stack([np.exp(0.05j * steps), 0.4 * np.exp(-0.1j * steps)])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cir.npz")
        np.savez(path, a=gains.reshape(1, 1, 1, 1, 1, 2, -1), tau=np.array([0, 3e-6]).reshape(1, 1, 1, 2))
        scenario = ot.load_scenario("cir", path=str(path), step_rate_hz=3e4)
    assert isinstance(scenario, channel.ImpulseResponses)
    return [round(value, 2) for value in digest(ot.draw_frames(FRAME, scenario, 20, 1).samples)]


def exports():
    samples = sent(frames=2).samples.to(torch.complex64)
    program = ot.export(ot.load_receiver("diffuse", FRAME, layers=3), batch=2)
    assert receivers.export is ot.export
    return digest(program.module()(samples) > 0)


def payloads():
    with tempfile.TemporaryDirectory() as folder:
        path, letter, copy = (Path(folder, name) for name in ("x.sigmf-meta", "letter.txt", "copy.txt"))
        letter.write_text("Seventy-three, and good luck with the antenna.")
        assert main(["transmit", str(path), "frame=sdr", "code=ldpc", f"payload={letter}"]) == 0
        result = ot.receive(path, sync=True, payload=str(copy))
        assert copy.read_text() == letter.read_text()
    return digest([result["format"], len(result["frames"])], [frame["crc_ok"] for frame in result["frames"]])


PARTS = (fields, field_stages, codes, transmitters, waveforms, impulse_responses, exports, payloads)

if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps({part.__name__: part() for part in PARTS}) + "\n")
