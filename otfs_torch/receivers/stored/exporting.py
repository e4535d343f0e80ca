"""A receiver as a `torch.export` program, which runs without this library."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from otfs_torch.errors import InputError, whole
from otfs_torch.kernels import torch_forms
from otfs_torch.receivers.loop.receiver import Receiver
from otfs_torch.receivers.loop.sequence import named
from otfs_torch.stages import Rivals, State
from otfs_torch.support.tensors import energy, scaled
from otfs_torch.waveform.domains import by_antenna
from otfs_torch.waveform.noise_colour import as_seen


class _Waits(Exception):
    """An operation needs a value on the host."""


def waits_for_device(function: Any, args: Any) -> bool:
    """Whether an operation's result or shape would have to come back from a device."""
    if function in (torch.ops.aten.index.Tensor, torch.ops.aten.index_put_.default):
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return bool({torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output} & set(function.tags))


class NeverWaiting(TorchDispatchMode):
    """Stops at any such operation."""

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if waits_for_device(function, args):
            raise _Waits(function.overloadpacket.__name__)
        return function(*args, **kwargs or {})


class FixedReceiver(nn.Module):
    """Samples [B, MN] or [B, A, MN] to LLRs, with every stage run on every frame, and no checks or verdict.

    A frame that would have left the batch keeps the state that it had then.
    """

    def __init__(self, receiver: Receiver) -> None:
        super().__init__()
        self.receiver = receiver
        self.running = ""

    def _through(self, part: str, state: State) -> State:
        for name, stage in named(getattr(self.receiver, part)).items():
            self.running = f"{part}.{name}"
            state = state if isinstance(stage, Rivals) else stage(state)  # Its search has no fixed length.
        return state

    @torch_forms()
    def forward(self, samples: Tensor) -> Tensor:
        receiver = self.receiver
        frame = self.receiver.frame.whitened
        samples = samples if receiver.array is None else (samples * receiver.array.errors(samples).conj()).flatten(1)
        unit = scaled(samples, (energy(samples) / samples.shape[1] + 1e-30).rsqrt())
        state = State.initial(frame, as_seen(frame, by_antenna(frame, unit)).flatten(1), None, receiver.max_paths)
        state = self._through("start", state.replace(array=receiver.array))
        running = torch.ones_like(state.noise_var, dtype=torch.bool)
        for layer in range(receiver.layers):
            before = state
            state = self._through("layer", state).replace(layer=layer + 1)
            if receiver.stop:
                self.running = "stop"
                state = state.where(running, before) if layer else state
                running = running & ~receiver.stop(before, state)
        return self._through("finish", state).llr


def export(receiver: Receiver, batch: int = 4) -> torch.export.ExportedProgram:
    """A program from complex64 samples [batch, MN], or [batch, A, MN], to LLRs. `torch.export.save` stores it.

    It estimates the noise itself. Receivers whose shapes depend on the data are refused.
    """
    shape = whole("batch", batch, 1), *([receiver.array.elements] if receiver.array else []), receiver.frame.cells
    samples = torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0), device="cpu")
    samples = samples.to(next(receiver.parameters(), samples).device)
    if receiver.has("cancels"):
        raise InputError(f"{receiver.name} cannot be exported, as it decodes frames with interference a second time")
    fixed = FixedReceiver(receiver)
    with torch.no_grad():
        fixed(samples)  # It builds the constants, which the program then holds.
        try:
            with NeverWaiting():
                fixed(samples)
        except _Waits as error:
            raise InputError(
                f"{receiver.name} cannot be exported: the work of {fixed.running} depends on the data ({error})"
            ) from None
    lacks: dict[str, object] = {"has a code": receiver.coding, "is told the truth": receiver.told}
    lacks["has no stage that estimates the noise"] = not receiver.has("estimates_noise")
    if cause := next((cause for cause, present in lacks.items() if present), None):
        raise InputError(f"{receiver.name} cannot be exported, as it {cause}")
    with torch.no_grad():
        return torch.export.export(fixed, (samples,), strict=False)
