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
