"""A transport block as 3GPP TS 38.212 codes it: the choice of CRC and base graph, and its segmentation."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from otfs_torch.coding.ldpc import Ldpc
from otfs_torch.coding.sequences import crc_length, with_crc

_SHORT = 3824  # Bits of information up to which the CRC has 16 bits, and base graph 2 serves most rates.
_MOST_BITS = {1: 8448, 2: 3840}  # Of a code block, by base graph.
_BLOCK_CRC = "crc24b"


@dataclass(frozen=True)
class Segmentation:
    """How so many bits, `crc` included, go into `blocks` codewords of one `base_graph`. Sections 5.2.2 and 7.2."""

    crc: str
    base_graph: int
    blocks: int

    @classmethod
    def of(cls, k: int, sent: int, target_rate: float | None = None) -> Self | None:
        """For `k` bits with their CRC in `sent` bits. None if no transport block has that size.

        The `target_rate` of the MCS chooses the base graph. Without it, the block's own rate does.
        """
        crc = "crc16" if k - 16 <= _SHORT else "crc24a"
        information = k - crc_length(crc)
        rate = target_rate or information / sent
        base_graph = 2 if information <= 292 or (information <= _SHORT and rate <= 0.67) or rate <= 0.25 else 1
        most = _MOST_BITS[base_graph]
        blocks = 1 if k <= most else math.ceil(k / (most - crc_length(_BLOCK_CRC)))
        exists = k % blocks == 0 and (crc == "crc16" or information > _SHORT)
        return cls(crc, base_graph, blocks) if exists else None


class TransportBlock:
    """`k` bits in code blocks with a CRC each. The last blocks take one symbol more, so that all `symbols` are used."""

    def __init__(self, k: int, symbols: int, bits_per_symbol: int, segmentation: Segmentation) -> None:
        self.k = k
        self.n = symbols * bits_per_symbol
        count = segmentation.blocks
        self.share = k // count
        each, longer = divmod(symbols, count)
        size = self.share + crc_length(_BLOCK_CRC)
        self.groups = [
            (Ldpc(size, length * bits_per_symbol, bits_per_symbol, segmentation.base_graph), blocks)
            for length, blocks in ((each, count - longer), (each + 1, longer))
            if blocks
        ]

    @property
    def is_decodable(self) -> bool:
        return all(code.is_decodable for code, _ in self.groups)

    def encode(self, bits: Tensor) -> Tensor:
        words = with_crc(bits.reshape(-1, self.share), _BLOCK_CRC).unflatten(0, (len(bits), -1))
        parts = zip(self.groups, words.split([blocks for _, blocks in self.groups], 1), strict=True)
        return torch.cat([code.encode(own.flatten(0, 1)).reshape(len(bits), -1) for (code, _), own in parts], 1)

    def decode(self, llr: Tensor, iterations: int, memory: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        parts = llr.split([code.n * blocks for code, blocks in self.groups], 1)
        sizes = [blocks * math.prod(code.memory_shape) for code, blocks in self.groups]
        memories = (llr.new_zeros(len(llr), sum(sizes)) if memory is None else memory).split(sizes, 1)
        results = []
        for (code, _), own, held in zip(self.groups, parts, memories, strict=True):
            words, posterior, held = code.decode(
                own.reshape(-1, code.n), iterations, held.reshape(-1, *code.memory_shape)
            )
            results.append([values.reshape(len(llr), -1) for values in (words[:, : self.share], posterior, held)])
        words, posterior, held = (torch.cat(values, 1) for values in zip(*results, strict=True))
        return words, posterior, held
