"""The LDPC code of 5G. Sionna has its graphs and its encoder, and the decoder runs on Sionna's parity checks."""

import random
import warnings
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch.coding.checks import pass_messages
from otfs_torch.errors import InputError

FEWEST_BITS, LOWEST_RATE, HIGHEST_RATE = 12, 0.2, 0.95


def most_bits(rate: float) -> int:
    """Of information in one codeword. Under a rate of 1/3 only the smaller base graph serves."""
    return 8448 if rate >= 0.34 else 3824


@lru_cache(maxsize=8)
def _encoder(k: int, n: int, bits_per_symbol: int) -> Any:
    generators = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng([]), torch.inference_mode(False), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            from sionna.phy.fec.ldpc import LDPC5GEncoder

            return LDPC5GEncoder(k, n, bits_per_symbol, device="cpu")
    except ImportError:
        raise InputError("code=ldpc needs Sionna: pip install 'otfs-torch[sionna]'") from None
    except ValueError as error:
        raise InputError(f"5G has no LDPC code of {k} bits in {n}: {error}") from None
    finally:
        random.setstate(generators[0])
        np.random.set_state(generators[1])


class Ldpc:
    """`k` bits in `n`, exactly as Sionna's LDPC5GEncoder(k, n, bits_per_symbol) sends them."""

    def __init__(self, k: int, n: int, bits_per_symbol: int = 1) -> None:
        self.k, self.n, self._sionna = k, n, (encoder := _encoder(k, n, bits_per_symbol))
        # Filler bits are known zeros, and a check on a bit that is in no other and was not sent says nothing.
        checks = encoder.pcm.tocsc()[:, np.r_[:k, encoder.k_ldpc : encoder.n_ldpc]]
        numbers, hidden = np.arange(checks.shape[1]), 2 * encoder.z
        idle = (numbers >= hidden + n) & (checks.getnnz(0) == 1)
        checks = checks.tocsr()[checks[:, idle].getnnz(1) == 0]
        self._size = max(int(checks.indices.max()) + 1, hidden + n)
        table = np.full((checks.shape[0], checks.getnnz(1).max()), self._size)
        table[np.arange(table.shape[1]) < checks.getnnz(1)[:, None]] = checks.indices
        with torch.inference_mode(False):
            self._table, self._sent = torch.from_numpy(table), hidden + encoder.out_int.long()

    def encode(self, bits: Tensor) -> Tensor:
        return torch.Tensor.to(self._sionna(bits.float().cpu()), bits)

    def decode(self, llr: Tensor, iterations: int, memory: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        table, sent = self._table.to(llr.device), self._sent.to(llr.device)
        memory = llr.new_zeros(len(llr), *table.shape) if memory is None else memory
        totals, memory = pass_messages(
            llr.new_zeros(len(llr), self._size).index_copy(1, sent, llr), table, memory, iterations
        )
        return totals[:, : self.k], totals[:, sent], memory
