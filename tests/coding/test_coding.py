"""Coded links."""

import binascii
import csv
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from probes import kernels_run
from scipy.stats import binomtest

import otfs_torch as ot
from otfs_torch.coding import Ldpc
from otfs_torch.coding.sequences import CRCS, crc_matrix, scrambling
from otfs_torch.kernels import torch_forms
from otfs_torch.recordings.payload import Assembly, frames_of_payload
from otfs_torch.waveform import Constellation


@pytest.fixture(scope="module")
def fec():
    with torch.random.fork_rng():
        from sionna.phy import fec

    return fec


def lost(sent, estimate):
    return (estimate.info_bits != sent.info_bits).any(1)


def test_the_sequences_are_the_standards(fec, generator):
    bits = torch.randint(2, (5, 80), generator=generator).float()
    for name in CRCS:
        assert torch.equal(bits @ crc_matrix((name, 80), bits) % 2, fec.crc.CRCEncoder(name.upper())(bits)[:, 80:])
    own = (bits[:1] @ crc_matrix(("crc16", 80), bits) % 2).byte().numpy()
    assert int.from_bytes(np.packbits(own)) == binascii.crc_hqx(np.packbits(bits[0].byte().numpy()), 0)
    assert torch.equal(scrambling(80, bits).float(), fec.scrambling.TB5GScrambler(1, 1)(0 * bits)[0])


CODES = [(65, 130, 2, 2.0), (1024, 2048, 4, 1.2), (100, 480, 6, -3.0), (900, 960, 4, 7.5), (4000, 6000, 2, 3.2)]


def through_noise(code, words, snr_db, generator):
    bits, snr = torch.randint(2, (words, code.k), generator=generator, dtype=torch.uint8), 10 ** (snr_db / 10)
    seen = 2.0 * code.encode(bits) - 1 + torch.randn(words, code.n, generator=generator) / snr**0.5
    return bits, 2 * snr * seen


@pytest.mark.parametrize(("k", "n", "width", "snr_db"), CODES)
def test_the_decoder_goes_on_where_it_stopped_with_kernels_and_without(k, n, width, snr_db, generator):
    llr = through_noise(code := Ldpc(k, n, width), 4, snr_db - 3, generator)[1]
    with kernels_run() as run:
        straight, resumed = code.decode(llr, 4)[1], code.decode(llr, 3, code.decode(llr, 1)[2])[1]
    with torch_forms():
        plain = code.decode(llr, 3, code.decode(llr, 1)[2])[1]
    assert run["checks"] == 3
    torch.testing.assert_close(resumed, straight, atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(plain, straight, atol=1e-3, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("k", "n", "width", "snr_db"), CODES)
@pytest.mark.filterwarnings("ignore:Effective coderate")
def test_the_decoder_loses_no_more_codewords_than_sionnas(k, n, width, snr_db, fec, generator):
    bits, llr = through_noise(code := Ldpc(k, n, width), 100_000 // n, snr_db, generator)
    theirs = (fec.ldpc.LDPC5GDecoder(fec.ldpc.LDPC5GEncoder(k, n, width), num_iter=20)(llr) != bits).any(1)
    ours = ((code.decode(llr, 20)[0] > 0) != bits).any(1)
    assert 0 < theirs.sum() < len(bits)
    assert ours.sum() <= theirs.sum()


@pytest.mark.parametrize("form", [nullcontext, torch_forms])
def test_the_decoder_stops_at_a_codeword(form, generator):
    bits, llr = through_noise(code := Ldpc(200, 400, 2), 6, 4.0, generator)
    with form():
        (info, soon, _), late = code.decode(llr, 15), code.decode(llr, 40)[1]
    assert torch.equal(info > 0, bits.bool())
    assert torch.equal(soon > 0, code.encode(bits).bool())
    assert torch.equal(soon, late)


def test_the_decoders_gradients_match_finite_differences(generator):
    llr = through_noise(code := Ldpc(65, 130, 2), 2, 0.0, generator)[1].double().requires_grad_()
    with torch_forms():
        assert torch.autograd.gradcheck(lambda values: code.decode(values, 3)[1], llr, fast_mode=True)


@pytest.mark.slow
def test_on_white_noise_the_block_errors_are_those_of_sionnas_chain(fec):
    from sionna.phy import mapping

    frame, count, noise = ot.Frame(modulation="16qam"), 600, 10**-0.72

    def direct(_, numbers, __):
        return ot.Paths.of(*torch.tensor([1.0, 0, 0], dtype=torch.float64).expand(len(numbers), 1, 3).unbind(2))

    code = ot.load_code(crc=None, scramble=False, in_loop=False)
    sent = ot.draw_frames(frame, direct, 7.2, count, code=code)
    encoder = fec.ldpc.LDPC5GEncoder(130, 260, 4)
    assert torch.equal(encoder(sent.info_bits.float()), sent.bits.float())
    ours = lost(sent, ot.load_receiver("lmmse_csi", frame, code=code)(sent.samples, noise, truth=sent.paths)).sum()
    seen = mapping.Mapper("qam", 4)(sent.bits.float())
    seen = seen + noise**0.5 * torch.randn(seen.shape, dtype=seen.dtype, generator=torch.Generator().manual_seed(1))
    decoded = fec.ldpc.LDPC5GDecoder(encoder)(mapping.Demapper("app", "qam", 4)(seen, torch.tensor(noise)))
    theirs = (decoded != sent.info_bits).any(1).sum()
    one, other = (binomtest(int(errors), count).proportion_ci() for errors in (ours, theirs))
    assert ours > 30
    assert one.low < other.high and other.low < one.high


def test_priors_are_those_of_bayes_rule(generator):
    alphabet, prior = Constellation("16qam"), 2 * torch.randn(1, 4, dtype=torch.float64, generator=generator)
    seen, labels = (
        torch.tensor([[0.3 - 0.5j]], dtype=torch.complex128),
        torch.arange(16)[:, None] >> torch.arange(3, -1, -1) & 1,
    )
    points = alphabet.map(labels)[:, 0]
    weight = (-(seen[0] - points).abs().square() / 0.4).exp() * torch.where(labels > 0, prior, -prior).sigmoid().prod(1)
    variance = torch.tensor(0.4, dtype=torch.float64)
    torch.testing.assert_close(
        alphabet.posterior(seen, variance, prior)[0][0, 0], (weight * points).sum() / weight.sum()
    )
    posterior = (weight @ labels.double() / (weight @ (1.0 - labels.double()))).log()
    torch.testing.assert_close(alphabet.llr(seen, variance, prior), posterior - prior)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["turbo", "neural", "diffuse", "ep_csi"])
def test_the_decoder_helps_inside_the_loop_and_no_wrong_frame_passes(name):
    frame = ot.Frame(modulation="16qam", layout="spread")
    sent = ot.draw_frames(frame, ot.RandomTargets(3, 2), 6 if name == "ep_csi" else 9, 50, code="ldpc")
    options, counts = {"truth": sent.paths} if name == "ep_csi" else {}, []
    for in_loop in (True, False):
        receiver = ot.load_receiver(name, frame, code=ot.load_code(in_loop=in_loop))
        estimate = receiver(sent.samples, sent.noise_var, **options)
        assert not (estimate.crc_ok & lost(sent, estimate)).any()
        assert torch.equal(estimate.fits, estimate.crc_ok)
        assert torch.equal(estimate.symbols[estimate.crc_ok], sent.symbols[estimate.crc_ok])
        counts.append(int(lost(sent, estimate).sum()))
    assert counts[0] < counts[1]


def test_silence_and_noise_pass_no_crc(frame, generator):
    samples = torch.randn(30, frame.cells, dtype=torch.complex64, generator=generator) * (torch.arange(30) > 1)[:, None]
    for rows in (samples, samples[:2]):
        assert not ot.load_receiver("turbo", code=ot.load_code(scramble=False))(rows).crc_ok.any()


@pytest.mark.slow
def test_gradients_pass_the_decoder(frame):
    sent, receiver = (
        ot.draw_frames(frame, ot.RandomTargets(), 0, 6, code="ldpc"),
        ot.load_receiver("diffuse", code="ldpc").thaw(),
    )
    estimate = receiver(sent.samples)
    torch.nn.functional.binary_cross_entropy_with_logits(estimate.info_llr, sent.info_bits.double()).backward()
    assert 0 < receiver.layer.prox.output.grad.norm() < torch.inf


def test_a_long_frame_holds_several_codewords(generator):
    coded = ot.load_code(rate=0.8).on(frame := ot.Frame(64, 33, modulation="64qam"))
    info = torch.randint(2, (2, coded.info_bits), generator=generator, dtype=torch.uint8)
    llr = 8 * (2.0 * coded.encode(info) - 1) + 4 * torch.randn(2, frame.num_bits, generator=generator)
    decoding = coded.decode(llr)
    assert coded.codewords == 2
    assert decoding.ok.all()
    assert torch.equal(decoding.info_llr > 0, info > 0)


class Repeat:
    k, n = 20, 60

    def encode(self, bits):
        return bits.repeat(1, 3)

    def decode(self, llr, iterations, memory):
        total = llr.unflatten(1, (3, -1)).sum(1)
        return total, total.repeat(1, 3), None


def test_a_code_of_ones_own(frame):
    sent = ot.draw_frames(frame, ot.RandomTargets(), 6, 20, code=Repeat())
    estimate = ot.load_receiver("turbo", code=Repeat())(sent.samples)
    assert sent.info_bits.shape == (20, 24)
    assert estimate.crc_ok.sum() > 12
    assert torch.equal(estimate.crc_ok, ~lost(sent, estimate))


@pytest.mark.slow
def test_sionna_leaves_the_seeds_alone_and_is_asked_for_in_one_line():
    code = """
import sys, torch, otfs_torch as ot
sys.modules["sionna"] = None
try:
    ot.load_receiver("lmmse", code="ldpc")
except ot.InputError as error:
    print(error)
del sys.modules["sionna"]
state = torch.random.get_rng_state()
ot.load_receiver("lmmse", code="ldpc")
print(torch.equal(state, torch.random.get_rng_state()))
"""
    lines = subprocess.check_output([sys.executable, "-P", "-c", code], text=True).splitlines()
    assert lines == ["code=ldpc needs Sionna: pip install 'otfs-torch[sionna]'", "True"]


@pytest.mark.slow
def test_a_sweep_has_block_errors(shell):
    words = "code=ldpc", "snr_db=0", "frames=400", "batch_size=20", "target_block_errors=15", "figures=[bler]"
    shell("simulate", "-m", "receiver=lmmse,tuned", *words, "baseline=lmmse", "out=run")
    row, _ = csv.DictReader(Path("run/summary.csv").read_text().splitlines())
    assert 15 <= int(row["block_errors"]) < 35
    assert float(row["goodput"]) == pytest.approx((1 - float(row["bler"])) * 49 / 128)
    assert float(row["ebn0_db"]) == pytest.approx(10 * np.log10(128 / 49))
    assert "bler_ratio" in Path("run/paired.csv").read_text()
    assert Path("run/bler.png").exists()


@pytest.mark.slow
def test_the_other_commands_take_a_code(shell):
    assert "info_bits" in shell("dataset", "a.npz", "code=ldpc", "frames=12", "snr_db=30")
    assert "12 of 12 frames pass" in shell("receive", "a.npz")
    tiny = "steps_per_epoch=1", "trainer.max_epochs=1", "validation_batches=1", "data.batch_size=6"
    assert "weights" in shell("train", "code=ldpc", "receiver=diffuse", "receiver.layers=2", "data.snr_db=[0,3]", *tiny)
    shell.refuses("sent with code.k=65, not 98", "receive", "a.npz", "code=ldpc", "code.rate=0.75")
    shell.refuses("code.rate must be between", "simulate", "code=ldpc", "code.rate=0.99")
    shell.refuses("cannot put 129 bits", "simulate", "code=ldpc", "code.k=129")
    shell.refuses("takes all 20 bits", "simulate", "code=ldpc", "code.k=20", "code.crc=crc24a", "frame.modulation=bpsk")
    shell.refuses("need code=ldpc", "simulate", "code.k=20")
    shell.refuses("needs a code with a CRC", "transmit", "a.wav", "payload=a.npz")


def test_a_payload_comes_in_any_order_or_names_what_is_missing(data):
    content = bytes(range(200))
    rows, assembly = frames_of_payload(content, 100), Assembly(100)
    assert np.array_equal(np.packbits(rows, 1), np.load(data / "payload_1.npy"))
    assembly.add(np.delete(rows, [4, 5, 9], 0)[::-1])
    with pytest.raises(ot.InputError, match=r"missing: 4-5, 9$"):
        assembly.drafts[0].whole()
    assembly.add(rows[3:12])
    assert assembly.drafts[0].whole() == content
    mixed = Assembly(100)
    mixed.add(np.concatenate([rows[:9], frames_of_payload(content[::-1], 100)[9:]]))
    with pytest.raises(ot.InputError, match="checksum"):
        mixed.drafts[0].whole()


CONTENT = b"Text, and then zeros. " * 60 + bytes(1500)


@pytest.mark.slow
def test_a_file_crosses_the_street(shell):
    Path("sent.bin").write_bytes(CONTENT)
    shell("transmit", "a.sigmf-meta", "scene=street", "code=ldpc", "payload=sent.bin")
    shell("receive", "a.sigmf-meta", "sync=true", "payload=got.bin", "channels=0")
    assert Path("got.bin").read_bytes() == CONTENT
    shell.refuses(
        "these are missing: 9-", "receive", "a.sigmf-meta", "sync=true", "payload=part.bin", "frames=9", "channels=0"
    )
    assert not Path("part.bin").exists()


@pytest.mark.slow
def test_a_file_crosses_a_room_as_sound(shell):
    Path("sent.bin").write_bytes(CONTENT)
    words = "frame=sdr", "frame.M=16", "frame.subcarrier_spacing=125", "frame.carrier_frequency=8000", "code=ldpc"
    shell("transmit", "a.wav", *words, "payload=sent.bin")
    sound, rate = soundfile.read("a.wav")
    heard = np.pad(sound, (3000, 3000)) + 0.5 * np.pad(sound, (3030, 2970))
    soundfile.write("b.wav", 0.5 * heard + np.random.default_rng(0).normal(0, 0.02, len(heard)), rate)
    shell("receive", "b.wav", *words, "sync=true", "payload=got.bin")
    assert Path("got.bin").read_bytes() == CONTENT
