"""The CRCs and the scrambling sequence of 3GPP TS 38.212 and TS 38.211."""

import numpy as np
import torch
from torch import Tensor

from otfs_torch.support.tensors import constant

# Each generator polynomial with its leading 1.
CRCS = {"crc6": 0x61, "crc11": 0xE21, "crc16": 0x11021, "crc24a": 0x1864CFB, "crc24b": 0x1800063, "crc24c": 0x1B2B117}
_WARM_UP = 1600


def crc_length(name: str | None) -> int:
    return 0 if name is None else CRCS[name].bit_length() - 1


@constant
def crc_matrix(key: tuple[str, int]) -> np.ndarray:
    """[bits, length]: the CRC of a message with a single 1, for each place of that."""
    name, bits = key
    rows = []
    length = crc_length(name)
    remainder = CRCS[name] ^ (1 << length)
    for _ in range(bits):
        rows.append(remainder)
        remainder = (remainder << 1) ^ (CRCS[name] * (remainder >> (length - 1)))
    return np.asarray(np.array(rows[::-1])[:, None] >> np.arange(length)[::-1] & 1, float)


def with_crc(bits: Tensor, name: str, inverted: bool = False) -> Tensor:
    """`bits` [B, n], followed by their CRC."""
    values = bits.float()
    return torch.cat([bits, ((values @ crc_matrix((name, bits.shape[1]), values) + inverted) % 2).to(bits)], 1)


@constant
def scrambling(length: int) -> np.ndarray:
    """The Gold sequence [length] of TS 38.211 for c_init = 32769, which is that of RNTI 1 in cell 1."""
    first, second = ([value >> place & 1 for place in range(31)] for value in (1, 32769))
    for n in range(_WARM_UP + length):
        first.append(first[n + 3] ^ first[n])
        second.append(second[n + 3] ^ second[n + 2] ^ second[n + 1] ^ second[n])
    return np.asarray(np.bitwise_xor(first, second)[_WARM_UP : _WARM_UP + length], np.uint8)
