"""`code.standard=true` against Sionna's transport block, and the rates that cannot be decoded."""

import pytest
import torch

import otfs_torch as ot
from otfs_torch.coding import load_code

pytestmark = pytest.mark.slow


def frame_of(symbols, modulation):
    return ot.Frame(symbols // 10, 10, modulation, layout="spread")


def reference(info, bits, order):
    """Sionna's transport block, or for a short one its CRC and its code: it chooses the graph with the CRC counted."""
    with torch.random.fork_rng():
        from sionna.phy.fec.crc import CRCEncoder
        from sionna.phy.fec.ldpc import LDPC5GEncoder
        from sionna.phy.nr import TBEncoder

    size = info.shape[1]
    if size > 3824:
        return TBEncoder(size, bits, size / bits, order, use_scrambler=False, device="cpu")(info)
    return LDPC5GEncoder(size + 16, bits, order, bg="bg2", device="cpu")(CRCEncoder("CRC16", device="cpu")(info))


@pytest.mark.parametrize(
    ("information", "symbols", "modulation"),
    [(1000, 750, "qpsk"), (288, 200, "qpsk"), (3824, 1430, "16qam"), (3840, 2000, "16qam"), (8456, 3010, "64qam")],
)
def test_the_bits_are_those_of_the_standard(information, symbols, modulation, generator):
    frame = frame_of(symbols, modulation)
    code = load_code(k=information + (16 if information <= 3824 else 24), standard=True, scramble=False).on(frame)
    info = torch.randint(2, (2, information), generator=generator, dtype=torch.uint8)
    sent = code.encode(info)
    assert torch.equal(sent, reference(info.float(), frame.num_bits, frame.constellation.bits_per_symbol).to(sent))
    decoded = code.decode(4.0 * sent - 2 + torch.randn(sent.shape, generator=generator))
    assert decoded.ok.all()
    assert torch.equal(decoded.info_llr > 0, info > 0)


@pytest.mark.parametrize("frame", [ot.Frame(), ot.Frame(128, 64, "16qam")], ids=["one codeword", "several"])
@pytest.mark.parametrize("rate", [0.9, 0.92, 0.93, 0.94, 0.95])
def test_a_rate_is_refused_or_decodes(frame, rate, generator):
    try:
        code = load_code(rate=rate).on(frame)
    except ot.InputError as error:
        assert rate > 0.92 and "lower code.rate" in str(error)
        return
    info = torch.randint(2, (3, code.info_bits), generator=generator, dtype=torch.uint8)
    assert code.decode(16.0 * code.encode(info) - 8).ok.all()


@pytest.mark.parametrize(("information", "symbols", "base_graph"), [(608, 2500, 2), (24, 600, 2), (4000, 7000, 1)])
def test_low_rates_repeat_the_circular_buffer(information, symbols, base_graph, generator):
    k = information + (16 if information <= 3824 else 24)
    code = load_code(k=k, standard=True, scramble=False).on(frame_of(symbols, "qpsk"))
    info = torch.randint(2, (4, information), generator=generator, dtype=torch.uint8)
    sent = code.encode(info)
    with torch.random.fork_rng():
        from sionna.phy.fec.ldpc import LDPC5GEncoder

    # Undo the interleaver, put back the bits that are never sent, and ask the parity checks.
    mother = LDPC5GEncoder(k, 3 * k, bg=f"bg{base_graph}", device="cpu")
    buffer = sent.view(4, -1, 2).mT.flatten(1)
    assert torch.equal(buffer[:, mother.n_cb_comp :], buffer[:, : max(buffer.shape[1] - mother.n_cb_comp, 0)])
    word = torch.cat([code._with_crc(info)[:, : 2 * mother.z], buffer[:, : mother.n_cb_comp]], 1)
    word = torch.cat([word[:, :k], word.new_zeros(4, mother.k_filler), word[:, k:]], 1).numpy()
    rows = word.shape[1] - mother.k_ldpc
    assert not (mother.pcm[:rows, : word.shape[1]] @ word.T % 2).any()

    snr = 3.2 * k / sent.shape[1]  # An Eb/N0 of 2 dB.
    decoded = code.decode(2 * snr * (2.0 * sent - 1) + 2 * snr**0.5 * torch.randn(sent.shape, generator=generator))
    assert decoded.ok.sum() >= 3


def test_the_target_rate_chooses_the_base_graph(generator):
    frame, info = frame_of(570, "256qam"), torch.randint(2, (2, 3104), generator=generator, dtype=torch.uint8)
    own, told = (load_code(k=3120, standard=True, scramble=False, target_rate=rate).on(frame) for rate in (None, 0.667))
    assert torch.equal(told.encode(info), reference(info.float(), frame.num_bits, 8).to(info))
    assert not torch.equal(own.encode(info), told.encode(info))
    with pytest.raises(ot.InputError, match=r"add code\.standard=true"):
        load_code(target_rate=0.5)


def test_a_file_states_its_target_rate(shell):
    shell(
        "transmit", "a.sigmf-meta", "frame=sdr", "frame.M=32", "code=ldpc", "code.standard=true", "code.target_rate=0.7"
    )
    assert "10 of 10 frames pass" in shell("receive", "a.sigmf-meta")
