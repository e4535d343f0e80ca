"""What flows from stage to stage: a core that all share, and a memory for each family of stages."""

import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self, TypeVar

from torch import Tensor

from otfs_torch.channel import Array, EffectiveChannel, Paths
from otfs_torch.support.bundles import Bundle, Named
from otfs_torch.support.tensors import phasor
from otfs_torch.waveform import Frame
from otfs_torch.waveform.zak import pilot_spectrum, samples_of, spectrum_of, to_frequency


@dataclass(frozen=True, eq=False)
class Memory(Bundle):
    """What a family of stages keeps between layers. Subclass it as a frozen dataclass of tensors [B, ...]."""

    ragged = True

    @classmethod
    def initial(cls, state: "State") -> Self:
        """The memory of frames that no stage has written to yet."""
        raise NotImplementedError(f"{cls.__name__} needs a classmethod initial(state)")

    def after_new_channel(self) -> Self:
        """Without what was worked out from the old channel."""
        return self


Kind = TypeVar("Kind", bound=Memory)


def _key(kind: type[Memory]) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


class _InMemory:
    """An attribute of `State` that lives in a memory. That is named by its place, as its module imports this one."""

    def __init__(self, module: str, kind: str) -> None:
        self.place = f"{__package__}.{module}:{kind}"

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @cached_property
    def kind(self) -> Any:
        return pkgutil.resolve_name(self.place)

    def __get__(self, state: "State | None", owner: type) -> Any:
        return self if state is None else getattr(state.recall(self.kind), self.name)


_of_channel_step = partial(_InMemory, "paths.channel_step", "ChannelMemory")
_of_symbol_step = partial(_InMemory, "symbols.gradient", "SymbolMemory")
_of_sites = partial(_InMemory, "symbols.sites", "Sites")


@dataclass(frozen=True, eq=False, init=False)
class State(Bundle):
    """B frames of Q samples and D data symbols, and what is known of them so far. A stage maps it to another.

    Attributes:
        layer: how many layers have run.
        max_paths: the most paths that a stage may hold for one frame.
        samples: r [B, Q], or [B, A Q] from A antennas; a receiver scales each frame to unit power.
        noise_var: sigma^2 [B]; an estimate unless `noise_known`.
        disturbance: noise plus whatever the channel does not yet explain [B].
        paths: the targets found [B, L].
        channel: the operator that symbols are detected with.
        symbols: soft data symbols x [B, D].
        equalised, llr: the detector's unbiased view of each symbol [B, D], and log p(1)/p(0) [B, bits].
        transmitter: what the radio is believed to make of the modulated samples [B, Q]; None leaves them alone.
        response: the radio's own factor on each bin of the spectrum [B, Q], if one is known.
        phase, linewidth_hz: the oscillator's phase that was taken out of the samples [B, Q], and its linewidth [B].
        array: the antennas, if there are several.
        memories: one `Memory` of each kind in use; see `recall` and `remember`.
    """

    frame: Frame
    layer: int
    max_paths: int
    samples: Tensor
    noise_var: Tensor
    noise_known: bool
    disturbance: Tensor
    paths: Paths
    channel: EffectiveChannel
    symbols: Tensor
    equalised: Tensor
    llr: Tensor
    transmitter: Callable[[Tensor], Tensor] | None = None
    memories: Named = Named()  # noqa: RUF009 (it is frozen)
    response: Tensor | None = None
    phase: Tensor | None = None
    linewidth_hz: Tensor | None = None
    array: Array | None = None

    # These are read and replaced like the fields above.
    previous_channel = _of_channel_step()
    image = _of_channel_step()
    previous_image = _of_channel_step()
    basis = _of_channel_step()
    prox_input = _of_channel_step()
    step_size = _of_channel_step()
    inner_iterations = _of_channel_step()
    prox_solved = _of_channel_step()
    previous_symbols = _of_symbol_step()
    penalty = _of_symbol_step()
    penalty_bound = _of_symbol_step()
    curvature = _of_symbol_step()
    eigenvector = _of_symbol_step()
    site_mean = _of_sites()
    site_var = _of_sites()
    whitening = _of_sites()

    def __init__(self, **fields: Any) -> None:
        moved = {name: fields.pop(name) for name in fields.keys() - self.__dataclass_fields__.keys()}
        vars(self).update(fields)
        for name, value in moved.items():
            if not isinstance(home := getattr(type(self), name, None), _InMemory):
                raise TypeError(f"State has no field {name!r}: keep values of your own in a Memory")
            memory = self.recall(home.kind).replace(**{name: value})
            vars(self)["memories"] = self.memories.replace(**{_key(home.kind): memory})

    @classmethod
    def initial(cls, frame: Frame, samples: Tensor, noise_var: Tensor | None, max_paths: int = 32) -> Self:
        """No paths and no symbols yet, for `samples` [B, Q] and `noise_var` [B] or None."""
        symbols = samples.new_zeros(len(samples), frame.num_symbols)
        channel = EffectiveChannel(frame, Paths.none(samples, samples.shape[1] // frame.cells))
        level = samples.real.new_ones(len(samples)) if noise_var is None else noise_var
        return cls(
            frame=frame,
            layer=0,
            max_paths=max_paths,
            samples=samples,
            noise_var=level,
            noise_known=noise_var is not None,
            disturbance=level,
            paths=channel.paths,
            channel=channel,
            symbols=symbols,
            equalised=symbols,
            llr=level.new_zeros(len(samples), frame.num_bits),
        )

    @property
    def size(self) -> int:
        """The samples of one frame, at all antennas."""
        return self.samples.shape[1]

    @property
    def antennas(self) -> int:
        return self.size // self.frame.cells

    @property
    def path_freedom(self) -> Tensor:
        """The complex degrees of freedom [B] that the paths take: a gain at each antenna, and one for the position."""
        return (self.antennas + 1) * self.paths.count

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. The signal carries over only while all that it follows from does."""
        state = super().replace(**changes)
        if changes.keys().isdisjoint(("symbols", "transmitter", "frame")):
            vars(state).update({name: vars(self)[name] for name in ("signal", "distortion") if name in vars(self)})
        if changes.keys().isdisjoint(("noise_var", "disturbance")) and "_derived" in vars(self):
            vars(state)["_derived"] = vars(self)["_derived"]
        return state

    def derived(self, level: str, function: Callable[[Tensor], Tensor]) -> Tensor:
        """`function` of `noise_var` or of `disturbance`, worked out once while those stay the same."""
        held: dict[object, Tensor] = vars(self).setdefault("_derived", {})
        if (level, function) not in held:
            held[level, function] = function(getattr(self, level))
        return held[level, function]

    def recall(self, kind: type[Kind]) -> Kind:
        """The memory of this kind, or its initial one."""
        memory: Kind | None = self.memories.parts.get(_key(kind))
        return kind.initial(self) if memory is None else memory

    def remember(self, *memories: Memory) -> Self:
        """With these in place of the memories of their kinds."""
        return self.replace(memories=self.memories.replace(**{_key(type(memory)): memory for memory in memories}))

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        """Join frames. Those that finished before a memory was first written get its initial value."""
        kinds = dict.fromkeys(type(memory) for part in parts for memory in part.memories.parts.values())
        return super().concat([part.remember(*map(part.recall, kinds)) for part in parts])

    @cached_property
    def distortion(self) -> Tensor | None:
        """The spectrum [B, Q] of what the `transmitter` adds to plain modulation, if there is one."""
        if self.transmitter is None:
            return None
        samples = samples_of(self.frame, self.frame.place(self.symbols))
        return to_frequency(self.frame, self.transmitter(samples) - samples)

    @cached_property
    def signal(self) -> Tensor:
        """The spectrum s [B, Q] that is believed to have been sent: pilot and `symbols` through the `transmitter`."""
        return self.signal_of(self.symbols)

    def signal_of(self, symbols: Tensor) -> Tensor:
        """The spectrum [B, Q] of other `symbols`, with the present distortion."""
        plain = spectrum_of(self.frame, symbols)
        return plain if self.distortion is None else plain + self.distortion

    def through_response(self, spectrum: Tensor) -> Tensor:
        """A `spectrum` [B, Q] times the radio's `response`."""
        return spectrum if self.response is None else spectrum * self.response

    @property
    def radiated(self) -> Tensor:
        """The signal as it reaches the paths [B, Q]: what path stages correlate with."""
        return self.through_response(self.signal)

    @property
    def linear_samples(self) -> Tensor:
        """r less the channel's response to the distortion [B, Q]: what a linear detector has to explain."""
        return self.samples if self.distortion is None else self.samples - self.channel.propagate(self.distortion)

    @property
    def data_samples(self) -> Tensor:
        """`linear_samples` less the pilot's response [B, Q]: the data's response and noise."""
        return self.linear_samples - self.channel.propagate(
            pilot_spectrum(self.frame, self.samples).expand(len(self), -1)
        )

    @property
    def residual(self) -> Tensor:
        """r minus the channel's response to the signal [B, Q]."""
        return self.samples - self.channel.propagate(self.signal)

    def with_detection(self, equalised: Tensor, variance: Tensor) -> Self:
        """With the soft symbols and LLRs of symbols that are seen as `equalised` [B, D], in noise of `variance`."""
        alphabet = self.frame.constellation
        symbols, llr = alphabet.posterior(equalised, variance)[0], alphabet.llr(equalised, variance)
        return self.replace(symbols=symbols, equalised=equalised, llr=llr)

    def with_channel(self, channel: EffectiveChannel) -> Self:
        """With another channel in place of the present one."""
        memories = Named({key: memory.after_new_channel() for key, memory in self.memories.parts.items()})
        return self.replace(channel=channel, memories=memories)

    def with_paths(self, paths: Paths) -> Self:
        """With new paths and their channel."""
        return self.replace(paths=paths).with_channel(self.channel_of(paths))

    def channel_of(self, paths: Paths) -> EffectiveChannel:
        """The operator of these paths behind the radio's `response`."""
        return EffectiveChannel(self.frame, paths, response=self.response)

    def with_phase(self, phase: Tensor, linewidth_hz: Tensor | None = None) -> Self:
        """With the samples turned back by an oscillator's `phase` [B, Q], in place of any earlier one."""
        turn = phase if self.phase is None else phase - self.phase
        linewidth_hz = self.linewidth_hz if linewidth_hz is None else linewidth_hz
        return self.replace(samples=self.samples * phasor(-turn), phase=phase, linewidth_hz=linewidth_hz)
