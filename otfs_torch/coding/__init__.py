"""Channel codes: the protocol for one's own, 5G's LDPC code, and how codewords fill a frame."""

from otfs_torch.coding.framing import Code, CodedFrame, Coding, Decoding, load_code
from otfs_torch.coding.ldpc import Ldpc

__all__ = ["Code", "CodedFrame", "Coding", "Decoding", "Ldpc", "load_code"]
