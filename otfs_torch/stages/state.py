"""What flows from stage to stage: a core that all share, and a memory for each family of stages."""

import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from importlib import import_module
from types import ModuleType
from typing import Any, Self

import torch
from torch import Tensor

from otfs_torch.channel import Array, EffectiveChannel, Paths
from otfs_torch.channel.link import Link
from otfs_torch.channel.medium import Field, Medium
from otfs_torch.coding import CodedFrame
from otfs_torch.errors import InputError
from otfs_torch.solvers.covariance import Covariance
from otfs_torch.solvers.linear import linear_model
from otfs_torch.stages.belief import Belief
from otfs_torch.stages.memory import Kind, Memory, key_of
from otfs_torch.support.bundles import Bundle, Named
from otfs_torch.support.tensors import cached_tensors, phasor
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import pilot_spectrum, spectrum_of


def _maps() -> ModuleType:
    """It is named by its place, as it imports this module."""
    return import_module(f"{__package__}.field.maps")


class ShapeError(InputError):
    """A value does not have the shape of its place in the state."""


class _View:
    """An attribute of `State` that lives in its link, its belief or a memory. It is read and replaced like a field.

    A memory is named by its place, as its module imports this one.
    """

    def __init__(self, home: str, field: str | None = None) -> None:
        self.home = home
        self.field = field

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = self.field or name

    @cached_property
    def kind(self) -> Any:
        return pkgutil.resolve_name(f"{__package__}.{self.home}") if ":" in self.home else None

    def __get__(self, state: "State | None", owner: type) -> Any:
        if state is None:
            return self
        return getattr(state.recall(self.kind) if self.kind else getattr(state, self.home), self.name)

    def written(self, state: Any, value: Any) -> Any:
        if self.kind:
            return state.remember(state.recall(self.kind).replace(**{self.name: value}))
        return state.replace(**{self.home: getattr(state, self.home).replace(**{self.name: value})})


_of_channel_step = partial(_View, "paper.channel_step:ChannelMemory")
_of_symbol_step = partial(_View, "paper.symbol_step:SymbolMemory")


@dataclass(frozen=True, eq=False)
class State(Bundle):
    """B frames of Q samples and D data symbols, and what is known of them so far. A stage maps it to another.

    Attributes:
        layer: how many layers have run.
        attempt: how many attempts at these frames came before this one.
        max_paths: the most paths that a stage may hold for one frame.
        samples: r [B, Q], or [B, A Q] from A antennas; a receiver scales each frame to unit power.
        noise_var: sigma^2 [B]; an estimate unless `noise_known`.
        disturbance: noise plus whatever the channel does not yet explain [B].
        paths: the targets found [B, L].
        link: the radio and the channel that symbols are detected with.
        belief: what is known of the symbols.
        whitening: the covariance of noise and the belief's sites, in which paths are fitted. Without one, the soft
            symbols are taken as certain.
        array: the antennas, if there are several.
        code: how the bits were encoded, if they were.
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
    link: Link
    belief: Belief
    whitening: Covariance | None = None
    memories: Named = Named()  # noqa: RUF009 (it is frozen)
    array: Array | None = None
    code: CodedFrame | None = None
    attempt: int = 0

    transmitter = _View("link", "amplifier")
    phase = _View("link")
    linewidth_hz = _View("link")
    equalised = _View("belief")
    llr = _View("belief")
    site_mean = _View("belief")
    site_var = _View("belief")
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

    def _shaped_like_symbols(self, name: str, values: Tensor) -> Tensor:
        if values.shape != self.symbols.shape:
            raise ShapeError(f"state.{name} {list(values.shape)}, and it has to be {list(self.symbols.shape)}")
        return values.to(self.symbols.dtype)

    @classmethod
    def initial(cls, frame: Frame, samples: Tensor, noise_var: Tensor | None, max_paths: int = 32) -> Self:
        """No paths and no symbols yet, for `samples` [B, Q] and `noise_var` [B] or None."""
        symbols = samples.new_zeros(len(samples), frame.num_symbols)
        channel = EffectiveChannel(frame, Paths.none(samples, samples.shape[1] // frame.cells * frame.transmitters))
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
            link=Link(channel),
            belief=Belief.of(symbols, symbols, level.new_zeros(len(samples), frame.num_bits)),
        )

    @property
    def channel(self) -> EffectiveChannel:
        """The operator that symbols are detected with."""
        return self.link.channel

    @property
    def response(self) -> Tensor | None:
        """The radio's own factor on each bin of the spectrum [B, Q], if one is known."""
        return self.link.channel.response

    @property
    def symbols(self) -> Tensor:
        """The soft data symbols x [B, D]."""
        return self.belief.symbols

    @property
    def size(self) -> int:
        """The samples of one frame, at all antennas."""
        return self.samples.shape[1]

    @property
    def antennas(self) -> int:
        return self.size // self.frame.cells

    @property
    def path_freedom(self) -> Tensor:
        """The complex degrees of freedom [B] of the channel. A path has a gain at each antenna, and a position."""
        return self.channel.medium.freedom if self.is_field else (self.antennas + 1) * self.paths.count

    @property
    def is_field(self) -> bool:
        """Whether the channel is a field over the window, in which no stage has found paths."""
        return isinstance(medium := self.channel.medium, Field) and medium.fills_window and not self.paths.gain.shape[1]

    @property
    def has_channel(self) -> Tensor:
        """Whether [B] anything significant has been found."""
        return self.path_freedom > 0

    @cached_tensors
    def noisy_map(self) -> Tensor:
        """The channel at half bins over the window, [B, delays, Dopplers] or [B, A, ...], as the last step saw it.

        A path peaks at its gain. After a prox, and until the next step, it is the prox's result.
        """
        return _maps().noisy_map(self)

    @property
    def map_noise(self) -> Tensor:
        """The variance [B] of the noise in one entry of the `noisy_map`."""
        return _maps().map_noise(self)

    def with_map(self, values: Tensor) -> Self:
        """With the channel that has these `values` in place of those of the `noisy_map`."""
        return _maps().with_map(self, values)

    def replace(self, **changes: Any) -> Self:
        """A copy with other fields or views. The signal carries over only while all that it follows from does."""
        views = {name: changes[name] for name in changes.keys() - self.__dataclass_fields__.keys()}
        if views:
            return self.replace(**{k: v for k, v in changes.items() if k not in views})._with_views(views)
        state = super().replace(**changes)
        same = state.symbols is self.symbols and state.link.amplifier is self.link.amplifier
        if same and "frame" not in changes:
            for name in ("signal", "distortion"):
                vars(State)[name].carry_over(self, state)
        if changes.keys().isdisjoint(("noise_var", "disturbance")) and "_derived" in vars(self):
            vars(state)["_derived"] = vars(self)["_derived"]
        return state

    def _with_views(self, views: dict[str, Any]) -> Self:
        """New symbols move the sites, and new sites have another covariance."""
        state = self.with_channel(views.pop("channel")) if "channel" in views else self
        if "response" in views:
            channel = state.channel.replace(response=views.pop("response"))
            state = state.replace(link=state.link.replace(channel=channel))
        sites_move = "symbols" in views or "site_var" in views
        if "symbols" in views:
            symbols = state._shaped_like_symbols("symbols", views.pop("symbols"))
            state = state.replace(belief=state.belief.with_symbols(self.frame.constellation, symbols, self.noise_var))
        for name, value in views.items():
            if not isinstance(view := getattr(type(self), name, None), _View):
                raise TypeError(f"State has no field {name!r}: keep values of your own in a Memory")
            state = view.written(state, value)
        return state.whitened_like(self) if sites_move else state

    def derived(self, level: str, function: Callable[[Tensor], Tensor]) -> Tensor:
        """`function` of `noise_var` or of `disturbance`, worked out once while those stay the same."""
        held: dict[object, Tensor] = vars(self).setdefault("_derived", {})
        if (key := (level, function, torch.is_grad_enabled())) not in held:
            held[key] = function(getattr(self, level))
        return held[key]

    def recall(self, kind: type[Kind]) -> Kind:
        """The memory of this kind, or its initial one."""
        memory: Kind | None = self.memories.parts.get(key_of(kind))
        return kind.initial(self) if memory is None else memory

    def holds(self, kind: type[Memory]) -> bool:
        """Whether a memory of this kind has been written."""
        return key_of(kind) in self.memories.parts

    def remember(self, *memories: Memory) -> Self:
        """With these in place of the memories of their kinds."""
        return self.replace(memories=self.memories.replace(**{key_of(type(memory)): memory for memory in memories}))

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        """Join frames. Those that finished before a memory was first written get its initial value."""
        kinds = dict.fromkeys(type(memory) for part in parts for memory in part.memories.parts.values())
        kinds_of_covariance = [part.whitening and (part.whitening.low_rank is None) for part in parts]
        if len(set(kinds_of_covariance)) > 1:  # Zeros cannot stand in for a covariance.
            parts = [part.replace(whitening=None) for part in parts]
        return super().concat([part.remember(*map(part.recall, kinds)) for part in parts])

    @cached_tensors
    def distortion(self) -> Tensor | None:
        """The spectrum [B, Q] of what the `transmitter` adds to plain modulation, if there is one."""
        return self.link.distortion(self.symbols)

    @cached_tensors
    def signal(self) -> Tensor:
        """The spectrum s [B, Q] that is believed to have been sent: pilot and `symbols` through the `transmitter`."""
        return self.signal_of(self.symbols)

    def signal_of(self, symbols: Tensor) -> Tensor:
        """The spectrum [B, Q] of other `symbols`, with the present distortion."""
        plain = spectrum_of(self.frame, symbols)
        return plain if self.distortion is None else plain + self.distortion

    def through_response(self, spectrum: Tensor) -> Tensor:
        """A `spectrum` [B, Q] times the radio's `response`."""
        return self.link.filtered(spectrum)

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

    def whitened_like(self, other: "State") -> Self:
        """With the covariance of its own sites, if `other` has a covariance, and of that kind."""
        if other.whitening is None:
            return self
        model = linear_model(self.channel, "matrix_free" if other.whitening.low_rank is None else "dense")
        return self.replace(whitening=model.covariance(self.site_var, self.disturbance))

    def with_noise(self, level: Tensor) -> Self:
        """With this estimate [B] of the noise. A level that was given stays, and is the least disturbance."""
        if self.noise_known:
            return self.replace(disturbance=torch.maximum(level, self.noise_var))
        return self.replace(noise_var=level, disturbance=level)

    def afresh(self) -> Self:
        """Without the sites, which hold on to earlier decisions."""
        return self.replace(belief=self.belief.afresh(), whitening=None)

    def with_detection(self, equalised: Tensor, variance: Tensor) -> Self:
        """With the symbols seen as `equalised` [B, D], in noise of `variance`. Every later stage works from that."""
        alphabet = self.frame.constellation
        seen = self._shaped_like_symbols("equalised", equalised)
        equalised_var = torch.as_tensor(variance, dtype=seen.real.dtype, device=seen.device).expand(seen.shape)
        belief = self.belief.observing(alphabet, seen, equalised_var, lambda own: own)
        return self.replace(belief=belief.replace(llr=alphabet.llr(seen, equalised_var, belief.prior))).whitened_like(
            self
        )

    def with_guess(self, symbols: Tensor, **views: Any) -> Self:
        """As `replace(symbols=...)`, for a detector without sites. It moves them only if they are in use."""
        if self.whitening is not None or self.belief.symbol_var is not None:
            return self.replace(symbols=symbols, **views)
        return self.replace(belief=self.belief.replace(symbols=symbols, **views))

    def with_channel(self, channel: EffectiveChannel) -> Self:
        """With another channel in place of the present one. It stays behind the radio's response, if it has none."""
        if channel.response is None and self.response is not None:
            channel = channel.replace(response=self.response)
        memories = Named({key: memory.after_new_channel() for key, memory in self.memories.parts.items()})
        return self.replace(link=self.link.replace(channel=channel), memories=memories)

    def with_paths(self, paths: Paths) -> Self:
        """With new paths and their channel."""
        return self.replace(paths=paths).with_channel(self.channel_of(paths))

    def channel_of(self, paths: Paths | Medium) -> EffectiveChannel:
        """The operator of these paths behind the radio's `response`."""
        return EffectiveChannel(self.frame, paths, response=self.response)

    def with_phase(self, phase: Tensor, linewidth_hz: Tensor | None = None) -> Self:
        """With the samples turned back by an oscillator's `phase` [B, Q], in place of any earlier one."""
        change = phase if self.phase is None else phase - self.phase
        linewidth_hz = self.linewidth_hz if linewidth_hz is None else linewidth_hz
        link = self.link.replace(phase=phase, linewidth_hz=linewidth_hz)
        return self.replace(samples=self.samples * phasor(-change), link=link)
