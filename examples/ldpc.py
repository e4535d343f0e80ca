"""Block error rates of Sionna's 5G LDPC code on the receivers' LLRs: python ldpc.py [FRAMES].

Needs the `sionna` extra. One codeword of rate 1/2 fills one frame.
"""

import sys
from collections.abc import Iterator, Sequence

import torch
from scipy.stats import binomtest
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import otfs_torch as ot
from otfs_torch.channel import add_noise


def block_errors(
    frames: int,
    snrs_db: Sequence[float] = (0, 5, 10, 15),
    names: Sequence[str] = ("lmmse", "unrolled", "neural", "turbo"),
) -> Iterator[tuple[str, float, int]]:
    """Receiver, SNR and the number of wrong blocks, with every receiver on the same frames."""
    frame, generator = ot.Frame(), torch.Generator().manual_seed(0)
    encoder = LDPC5GEncoder(frame.num_bits // 2, frame.num_bits)
    decoder = LDPC5GDecoder(encoder, num_iter=20)

    message = torch.randint(2, (frames, encoder.k), generator=generator).float()
    paths = ot.RandomTargets(targets=2, separation=4)(frame, range(frames), generator)
    clean = ot.EffectiveChannel(frame, paths).send(frame.constellation.map(encoder(message)))
    for snr_db in snrs_db:
        noise_var = torch.tensor(10 ** (-snr_db / 10))
        samples = add_noise(clean, noise_var, generator)
        for name in names:
            llr = ot.load_receiver(name, frame)(samples, noise_var).llr
            yield name, snr_db, int((decoder(llr.float()) != message).any(-1).sum())


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 2000
    for receiver, snr, errors in block_errors(count):
        low, high = binomtest(errors, count).proportion_ci()
        print(f"{receiver:>9} {snr:3} dB  BLER {errors / count:.4f}  ({low:.4f} to {high:.4f})")
