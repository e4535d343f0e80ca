"""The LDPC code of 5G. Sionna has its graphs and its encoder, and the decoder runs on Sionna's parity checks."""

import random
import warnings
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch.coding.checks import BaseGraph, min_sum
from otfs_torch.errors import InputError
from otfs_torch.support.randomness import generators_kept
from otfs_torch.support.tensors import constant

_KNOWN_ZERO = -1e4  # The LLR of a filler bit.
_CORE_ROWS = 4  # Of a base graph. Each later row adds a column of parity bits that no other row has.
FEWEST_BITS = 12
LOWEST_RATE = 0.2
HIGHEST_RATE = 0.95


def most_bits(rate: float) -> int:
    """Of information in one codeword. Under a rate of 1/3 only the smaller base graph serves."""
    return 8448 if rate >= 0.34 else 3824


@lru_cache(maxsize=8)
def _encoder(k: int, n: int, base_graph: int | None) -> Any:
    generators = random.getstate(), np.random.get_state()
    try:
        if torch.cuda.is_available():  # Sionna starts it in any case, and then reseeds its generators.
            torch.cuda.init()
        with generators_kept(), torch.inference_mode(False), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            from sionna.phy.fec.ldpc import LDPC5GEncoder

            return LDPC5GEncoder(k, n, None, base_graph and f"bg{base_graph}", device="cpu")
    except ImportError:
        raise InputError("code=ldpc needs Sionna: pip install 'otfs-torch[sionna]'") from None
    except ValueError as error:
        raise InputError(f"5G has no LDPC code of {k} bits in {n}: {error}") from None
    finally:
        random.setstate(generators[0])
        np.random.set_state(generators[1])


class Ldpc:
    """`k` bits in `n`, exactly as Sionna's LDPC5GEncoder(k, n, bits_per_symbol) sends them.

    Under the rate of the base graph, bits are repeated as in TS 38.212, which Sionna does not do.

    Args:
        base_graph: 1 or 2. None leaves the choice to Sionna.
    """

    def __init__(self, k: int, n: int, bits_per_symbol: int = 1, base_graph: int | None = None) -> None:
        self.k = k
        self.n = n
        self._sionna = encoder = _encoder(k, min(n, (3 if base_graph == 1 else 5) * k), base_graph)
        # The first two columns are never sent, and neither are the filler bits after the information.
        lifting = encoder.z
        self._filler = slice(k, encoder.k_ldpc)
        in_buffer = np.arange(n).reshape(bits_per_symbol, -1).T.ravel() % encoder.n_cb_comp
        sent = 2 * lifting + in_buffer
        # Sionna gives only a part of the circular buffer. Its four redundancy versions cover all of it.
        self._versions = [0] if n == encoder.n else [0, 1, 2, 3]
        given = np.add.outer(encoder.get_start_positions_comp(self._versions), np.arange(encoder.n)) % encoder.n_cb_comp
        self._taken = torch.from_numpy(np.unique(given, return_index=True)[1][in_buffer])
        self._sent = np.where(sent < k, sent, sent + encoder.k_ldpc - k)
        # A row whose own parity bits were not sent says nothing of the others.
        systematic = encoder.k_ldpc // lifting
        self._columns = max(int(self._sent.max()) // lifting + 1, systematic + _CORE_ROWS)
        first_checks = encoder.pcm.tocsr()[::lifting][: self._columns - systematic]
        edges = np.stack(np.divmod(first_checks.indices.astype(np.int64), lifting), 1)
        self._graph = BaseGraph(lifting, edges, first_checks.indptr.astype(np.int64))
        self.memory_shape = len(edges), lifting

    @cached_property
    def is_decodable(self) -> bool:
        """Whether the checks can fill in the information that is never sent, one unknown bit at a time."""
        graph = self._graph
        like = torch.zeros(0, device="cpu")
        unknown = np.ones(self._columns * graph.lifting, bool)
        bits = graph.bits(like).numpy()
        unknown[self._sent] = unknown[self._filler] = False
        before = len(unknown)
        while unknown[: self.k].any() and (left := unknown.sum()) < before:
            before = left
            for row in np.split(bits, graph.rows[1:-1]):
                unknown[row[:, unknown[row].sum(0) == 1]] = False
        return not unknown[: self.k].any()

    def _sent_bits(self) -> np.ndarray:
        return np.asarray(self._sent)

    sent_bits = constant(_sent_bits)

    def encode(self, bits: Tensor) -> Tensor:
        return torch.Tensor.to(self._sionna(bits.float().cpu(), rv=self._versions).flatten(-2)[..., self._taken], bits)

    def decode(self, llr: Tensor, iterations: int, memory: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        return self.decode_and_check(llr, iterations, memory)[:3]

    def decode_and_check(
        self, llr: Tensor, iterations: int, memory: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """As `decode`, and whether [B] the signs of the LLRs are a codeword."""
        graph = self._graph
        sent = self.sent_bits(llr)
        memory = llr.new_zeros(len(llr), *self.memory_shape) if memory is None else memory
        every_bit = llr.new_zeros(len(llr), self._columns * graph.lifting).index_add(1, sent, llr)
        every_bit[:, self._filler] = _KNOWN_ZERO
        totals, memory, holds = min_sum(every_bit, graph, memory, iterations)
        return totals[:, : self.k], totals.index_select(1, sent), memory, holds
