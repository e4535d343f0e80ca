"""How a code fills a frame: a CRC, one or more codewords, and a scrambler."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

from otfs_torch.coding.ldpc import FEWEST_BITS, HIGHEST_RATE, LOWEST_RATE, Ldpc, most_bits
from otfs_torch.coding.sequences import CRCS, crc_length, scrambling, with_crc
from otfs_torch.coding.transport import Segmentation, TransportBlock
from otfs_torch.errors import InputError, check_keys, choice, flag, number, whole
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.presets import preset
from otfs_torch.support.tensors import indices, pad_to
from otfs_torch.waveform import Frame

_SURE = 30.0  # The LLR of a bit in a frame whose checks hold.
# Wrong information that passes the CRC by chance has a codeword far from the decoder's bits. Right one differs in few.
_STRAY = 0.03
_LOWEST_STANDARD_RATE = 0.01  # The standard repeats bits, and its lowest MCS has 30/1024.
_MOST_ROUNDING = 4096  # Bits.


@runtime_checkable
class Code(Protocol):
    """`k` bits of information in `n`. All LLRs are log p(1)/p(0)."""

    k: int
    n: int

    def encode(self, bits: Tensor) -> Tensor:
        """uint8 [B, k] to [B, n]."""
        ...

    def decode(self, llr: Tensor, iterations: int, memory: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
        """From `llr` [B, n]: the posterior LLRs [B, k] and [B, n], and any `memory` [B, ...] to go on from."""
        ...


@dataclass(frozen=True)
class Coding:
    """The settings of a coded link.

    Attributes:
        rate, k: of 5G's LDPC code: the share of a frame's bits that go into the encoder, CRC included, or their number.
            With neither, the rate is 1/2.
        crc: crc6, crc11, crc16, crc24a, crc24b, crc24c or None. It is sent inverted, so that all zeros do not pass.
        in_loop: whether a receiver that iterates runs the decoder in each layer.
        iterations, loop_iterations: of the decoder at the end, and in each layer.
        own: a `Code` in place of the LDPC code. A frame holds as many of its codewords as fit.
        standard: follow TS 38.212 in the CRC, the choice of base graph and the segmentation.
        target_rate: with `standard`, the rate of the MCS, which chooses the base graph.
    """

    rate: float | None = None
    k: int | None = None
    crc: str | None = "crc16"
    scramble: bool = True
    in_loop: bool = True
    iterations: int = 20
    loop_iterations: int = 4
    own: Code | None = None
    standard: bool = False
    target_rate: float | None = None

    def __post_init__(self) -> None:
        if sum(value is not None for value in (self.rate, self.k, self.own)) > 1:
            raise InputError("give one of code.rate, code.k and a code of your own")
        if self.own is not None and not isinstance(self.own, Code):
            raise InputError(f"a code needs k, n, encode and decode, and {type(self.own).__name__} lacks some")
        if self.rate is not None:
            number("code.rate", self.rate, self.lowest_rate, HIGHEST_RATE)
        if self.target_rate is not None:
            number("code.target_rate", self.target_rate, self.lowest_rate, HIGHEST_RATE)
            if not self.standard:
                raise InputError("code.target_rate chooses the standard's base graph: add code.standard=true")
        if self.k is not None:
            whole("code.k", self.k, FEWEST_BITS)
        vars(self)["crc"] = None if self.crc is None else choice("code.crc", self.crc, CRCS)
        if flag("code.standard", self.standard) and (self.own is not None or self.crc not in ("crc16", "crc24a")):
            raise InputError(
                "code.standard=true chooses the code and its CRC by itself: leave code.crc and code.own out"
            )
        flag("code.scramble", self.scramble)
        flag("code.in_loop", self.in_loop)
        whole("code.iterations", self.iterations, 1, 1000)
        whole("code.loop_iterations", self.loop_iterations, 1, 1000)

    @property
    def lowest_rate(self) -> float:
        return _LOWEST_STANDARD_RATE if self.standard else LOWEST_RATE

    def __hash__(self) -> int:
        return hash((self.rate, self.k, self.crc, id(self.own)))

    def on(self, frame: Frame) -> "CodedFrame":
        """This code in that frame, or a refusal if it does not fit."""
        if len(set(frame.bits_of_each)) > 1:
            raise InputError(f"a code needs as many bits from each transmitter, and they send {frame.bits_of_each}")
        return _coded_frame(
            self, frame.num_symbols // frame.transmitters, frame.constellation.bits_per_symbol, frame.transmitters
        )


@dataclass(frozen=True, eq=False)
class Decoding(Bundle):
    """What a decoder has made of B frames so far.

    Attributes:
        info_llr: of the information bits [B, info_bits].
        prior: what the code adds to the LLR of each bit on the air [B, bits].
        ok: whether the checks hold [B].
        memory: the code's own [B, codewords, ...].
    """

    info_llr: Tensor
    prior: Tensor
    ok: Tensor
    memory: Tensor | None = None


class CodedFrame:
    """`info_bits` and their CRC in so many `codewords`, padded with zeros to the frame's `bits`, and scrambled."""

    def __init__(self, coding: Coding, code: Code, codewords: int, k: int, bits: int) -> None:
        self.coding = coding
        self.code = code
        self.codewords = codewords
        self.k = k
        self.bits = bits
        self.info_bits = k - crc_length(coding.crc)
        if self.info_bits < 1:
            raise InputError(f"code.crc={coding.crc} takes all {k} bits that this frame encodes: choose a shorter CRC")

    def described(self) -> dict[str, Any]:
        """What a receiver has to know, for a file."""
        return {
            "name": "own" if self.coding.own else "ldpc",
            "k": self.k,
            "crc": self.coding.crc,
            "scramble": self.coding.scramble,
        } | {key: value for key in ("standard", "target_rate") if (value := getattr(self.coding, key))}

    def _with_crc(self, info: Tensor) -> Tensor:
        return info if self.coding.crc is None else with_crc(info, self.coding.crc, not self.coding.standard)

    def _flips(self, like: Tensor) -> Tensor:
        return scrambling(self.bits, like.float()) * self.coding.scramble

    def encode(self, info: Tensor) -> Tensor:
        """Information bits [B, info_bits] to those on the air [B, bits]."""
        if info.ndim != 2 or info.shape[1] != self.info_bits:
            raise InputError(f"a frame holds {self.info_bits} information bits, not {list(info.shape)}")
        words = pad_to(self._with_crc(info.to(torch.uint8)), self.codewords * self.code.k).reshape(-1, self.code.k)
        if (coded := self.code.encode(words)).shape != (len(words), self.code.n):
            raise InputError(
                f"the code must encode {list(words.shape)} to [{len(words)}, {self.code.n}], not {list(coded.shape)}"
            )
        return pad_to(coded.to(torch.uint8).reshape(len(info), -1), self.bits) ^ self._flips(info)

    def blank(self, llr: Tensor) -> Decoding:
        """Before any decoding."""
        return Decoding(llr.new_zeros(len(llr), self.info_bits), torch.zeros_like(llr), llr.new_zeros(len(llr)).bool())

    def decode(self, llr: Tensor, iterations: int | None = None, before: Decoding | None = None) -> Decoding:
        """Go on from `before` with these LLRs [B, bits]. Frames whose checks hold are left as they are."""
        before, left = before or self.blank(llr), iterations or self.coding.iterations
        # The checks are looked at on the way, unless the code keeps no memory to go on from.
        while left > 0 and len(rows := indices(~before.ok)):
            steps = left if before.memory is None and self.coding.own else min(left, self.coding.loop_iterations)
            now = self._advanced(llr[rows], steps, None if before.memory is None else before.memory[rows])
            before = now if len(rows) == len(llr) else before.put(rows, now)
            left = left - steps
        return before

    def _advanced(self, llr: Tensor, iterations: int, memory: Tensor | None) -> Decoding:
        count = len(llr)
        used = self.codewords * self.code.n
        signs = 1 - 2 * self._flips(llr).to(llr)
        plain = (llr * signs).nan_to_num()[:, :used].reshape(-1, self.code.n)
        decode = self.code.decode_and_check if type(self.code) is Ldpc else self.code.decode
        words, posterior, memory, *holds = decode(plain, iterations, None if memory is None else memory.flatten(0, 1))
        words = words.to(llr).reshape(count, -1)[:, : self.k]
        prior = (
            torch.nn.functional.pad((posterior - plain).reshape(count, -1), (0, self.bits - used), value=-_SURE) * signs
        )
        info = words[:, : self.info_bits]
        decided = (words > 0).to(torch.uint8)
        ok = (self._with_crc(decided[:, : self.info_bits]) == decided).all(1) & (words != 0).all(1)
        found = llr + prior > 0
        sent = found.clone()  # Where the decoder has reached codewords, they need no encoding.
        if len(rows := indices(ok & ~holds[0].view(count, -1).all(1) if holds else ok)):
            sent[rows] = self.encode(decided[rows, : self.info_bits]) > 0
        sent[:, used:] = signs[used:] < 0
        ok &= (sent != found).float().mean(1) <= (_STRAY if self.coding.crc else 0)
        prior = torch.where(ok[:, None], _SURE * (2 * sent.to(llr) - 1), prior)
        return Decoding(
            info, prior.clamp(-_SURE, _SURE), ok, None if memory is None else memory.unflatten(0, (count, -1))
        )


class CodedStreams(CodedFrame):
    """So many transmitters, `each` with its own CRC and codewords. A frame's checks hold if all of theirs do."""

    def __init__(self, each: CodedFrame, count: int) -> None:
        super().__init__(each.coding, each.code, each.codewords, each.k, count * each.bits)
        self.each = each
        self.count = count
        self.info_bits = count * each.info_bits

    def encode(self, info: Tensor) -> Tensor:
        return self.each.encode(info.reshape(len(info) * self.count, -1)).reshape(len(info), -1)

    def _advanced(self, llr: Tensor, iterations: int, memory: Tensor | None) -> Decoding:
        held = None if memory is None else memory.reshape(len(llr) * self.count, -1, *memory.shape[2:])
        found = self.each._advanced(llr.reshape(len(llr) * self.count, -1), iterations, held)
        found = found.map(lambda values: values.reshape(len(llr), -1, *values.shape[2:]))
        return found.replace(ok=found.ok.all(1))


@lru_cache(maxsize=16)
def _coded_frame(coding: Coding, symbols: int, bits_per_symbol: int, transmitters: int = 1) -> CodedFrame:
    if transmitters > 1:
        return CodedStreams(_coded_frame(coding, symbols, bits_per_symbol), transmitters)
    bits = symbols * bits_per_symbol
    if (own := coding.own) is not None:
        if (count := bits // whole("the code's n", own.n, whole("the code's k", own.k, 1))) < 1:
            raise InputError(f"a codeword of {own.n} bits does not fit in a frame of {bits}")
        return CodedFrame(coding, own, count, count * own.k, bits)
    rate = coding.rate or 0.5
    k = coding.k or min(max(round(rate * bits), math.ceil(coding.lowest_rate * bits)), int(HIGHEST_RATE * bits))
    if k < FEWEST_BITS or not coding.lowest_rate <= k / bits <= HIGHEST_RATE:
        raise InputError(
            f"the LDPC code cannot put {k} bits in a frame of {bits}: it takes {FEWEST_BITS} at least, at a rate from "
            f"{LOWEST_RATE} to {HIGHEST_RATE}, or from {_LOWEST_STANDARD_RATE} with code.standard=true"
        )
    # A size that follows from a rate is rounded down to the next that can be coded.
    sizes = [k] if coding.k else range(k, max(k - _MOST_ROUNDING, FEWEST_BITS - 1), -1)
    fitted = _as_standard if coding.standard else _in_equal_codewords
    if (coded := next(filter(None, (fitted(coding, size, symbols, bits_per_symbol) for size in sizes)), None)) is None:
        raise InputError(f"{k} bits do not divide among the codewords of a frame of {bits}: give code.rate for code.k")
    if not getattr(coded.code, "is_decodable", True):
        raise InputError(
            f"5G's LDPC code sends too few parity bits with {coded.k} bits in {bits}, so no frame could be decoded: "
            "lower code.rate"
        )
    return coded


def _in_equal_codewords(coding: Coding, k: int, symbols: int, bits_per_symbol: int) -> CodedFrame | None:
    bits = symbols * bits_per_symbol
    count = math.ceil(k / most_bits(k / bits))
    each = math.ceil(k / count)
    length = symbols // count * bits_per_symbol
    if each > HIGHEST_RATE * length:
        return None
    return CodedFrame(coding, Ldpc(each, length, bits_per_symbol), count, k, bits)


def _as_standard(coding: Coding, k: int, symbols: int, bits_per_symbol: int) -> CodedFrame | None:
    bits = symbols * bits_per_symbol
    if (segmentation := Segmentation.of(k, bits, coding.target_rate)) is None:
        return None
    if coding.crc not in ("crc16", segmentation.crc):
        raise InputError(f"TS 38.212 gives {k} bits {segmentation.crc}: leave code.crc out")
    coding = replace(coding, crc=segmentation.crc)
    blocks = segmentation.blocks
    if blocks == 1:
        return CodedFrame(coding, Ldpc(k, bits, bits_per_symbol, segmentation.base_graph), 1, k, bits)
    if k // blocks + crc_length("crc24b") > HIGHEST_RATE * (symbols // blocks * bits_per_symbol):
        return None
    return CodedFrame(coding, TransportBlock(k, symbols, bits_per_symbol, segmentation), 1, k, bits)


def load_code(name: "str | Mapping[str, Any] | Code | Coding | None" = "ldpc", **overrides: Any) -> Coding | None:
    """The coding of `code=NAME`, or that with a `Code` of your own, with other values for some of its keys."""
    if name is None or (isinstance(name, Coding) and not overrides):
        return name
    given = (
        preset("code", name)
        if isinstance(name, str)
        else name
        if isinstance(name, Mapping)
        else vars(name)
        if isinstance(name, Coding)
        else {"own": name}
    )
    if not given and overrides:
        raise InputError(f"code.{min(overrides)} is a setting of a code: add code=ldpc")
    options = {key: value for key, value in {**given, **overrides}.items() if key != "name"}
    check_keys(options, [field.name for field in fields(Coding)], "code.")
    return Coding(**options) if given else None
