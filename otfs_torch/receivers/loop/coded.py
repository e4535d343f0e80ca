"""What a code adds to a receiver: a stage in its loop, a reason to stop, and the last decoding."""

import torch
from torch import Tensor

from otfs_torch.receivers.loop.sequence import StageSequence, named, sequence_of
from otfs_torch.receivers.results.estimate import Estimate
from otfs_torch.stages import Decode, State
from otfs_torch.stages.symbols.decode import Decoded
from otfs_torch.support.nested import placed

LOOP_LAYERS = 8  # For a receiver of one layer, which would leave the decoder no loop to be in.


def with_decoder(layer: StageSequence) -> StageSequence | None:
    """With a `Decode` behind the last stage that can use its prior. None if there is no such stage."""
    if any(isinstance(stage, Decode) for stage in layer):
        return layer
    if not (takers := list(named(layer, "takes_prior"))):
        return None
    return sequence_of(placed(named(layer) | {"decoder": Decode()}, "decoder", None, takers[-1]))


def checks_hold(state: State) -> Tensor:
    return state.recall(Decoded).decoding.ok


def is_fitted(before: State, after: State) -> Tensor:
    """Whether [B] the checks held, and fitting the channel to those certain symbols has left little to gain."""
    return checks_hold(before) & (after.disturbance > 0.7 * before.disturbance)


def with_information(estimate: Estimate, state: State) -> Estimate:
    """After the last decoding. Where the checks hold, the symbols are those of the corrected bits."""
    if (code := state.code) is None:
        return estimate
    decoding = (
        code.decode(state.llr, before=state.recall(Decoded).decoding) if state.llr.any() else code.blank(state.llr)
    )
    corrected = state.frame.constellation.map(decoding.prior > 0, state.symbols.dtype)
    estimate = estimate.replace(
        info_bits=(decoding.info_llr > 0).to(torch.uint8),
        info_llr=decoding.info_llr,
        symbols=torch.where(decoding.ok[:, None], corrected, estimate.symbols),
    )
    if code.coding.crc is None:
        return estimate.replace(fits=estimate.fits | decoding.ok)
    return estimate.replace(crc_ok=decoding.ok)
