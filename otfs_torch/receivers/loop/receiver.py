"""The receiver: checks and scales frames, and runs its stages on them in chunks."""

import copy
import functools
import math
import re
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from itertools import takewhile
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from otfs_torch.channel import Array, Paths, Transmission
from otfs_torch.channel.aliases import pilot_periods
from otfs_torch.channel.array import several
from otfs_torch.coding import Coding
from otfs_torch.errors import InputError, choice, flag, warn, whole
from otfs_torch.receivers.loop.attempts import MAX_ATTEMPTS, with_attempts, with_other_choice
from otfs_torch.receivers.loop.coded import LOOP_LAYERS, checks_hold, is_fitted, with_decoder, with_information
from otfs_torch.receivers.loop.early_stopping import RunningBatch
from otfs_torch.receivers.loop.freezing import Freezable
from otfs_torch.receivers.loop.inputs import Given, checked_memory, checked_noise, checked_paths, checked_samples
from otfs_torch.receivers.loop.registry import arguments_of, estimator_config, estimator_or_refusal
from otfs_torch.receivers.loop.sequence import MAX_LAYERS, PARTS, PerLayer, Stages, declares, named, sequence_of
from otfs_torch.receivers.loop.tracing import LayerEstimates, Recorder
from otfs_torch.receivers.results.estimate import Estimate, Status, estimate_of, rescaled
from otfs_torch.receivers.results.verdict import decided_residual, model_fits, verdict_of
from otfs_torch.solvers.linear import DENSE_UP_TO
from otfs_torch.stages import ExpectationPropagation, Interference, Schedule, State
from otfs_torch.stages.memory import Lasting
from otfs_torch.stages.noise import least_noise
from otfs_torch.stages.paths.given import KnownPaths, with_likely_gains
from otfs_torch.stages.symbols.known import KnownSymbols
from otfs_torch.support.bundles import Named
from otfs_torch.support.nested import placed
from otfs_torch.support.precision import is_own
from otfs_torch.support.tensors import energy, for_device, has_double, in_precision, indices, scaled
from otfs_torch.support.threads import map_chunks
from otfs_torch.waveform import Frame
from otfs_torch.waveform.domains import by_antenna
from otfs_torch.waveform.noise_colour import as_seen

_FIRST_ROUNDS = 4  # Without a pilot, this many rounds of detection on the given paths let the symbols stand in for one.
_LEAN_CHUNKS = 8  # Lean stages hold no matrices, so their chunks can be so many times as large.


class Receiver(Freezable):
    """`start`, then `layer` up to `layers` times, then `finish`; each is stages that run in order.

    They may be given by name in a dictionary, or as a list or an `nn.Sequential`.

    Args:
        stop: tells from the states before and after a layer which frames are done. Those leave the batch.
        noise_estimator: the receiver that supplies the noise level when the caller does not. Without one,
            a quick decoding does, unless a stage of `start` or `layer` has `estimates_noise = True`.
        learn: patterns such as `layer.*.step` that name the coefficients to train.
        shared: train one correction for all layers.
        conditioned: let the corrections depend on each frame's SNR, or on its present `disturbance`.
        max_paths: the most paths in a frame, and the last dimension of `estimate.paths`.
        double: compute in double precision whatever the input, for stages that need it. With `finish`, that part
            does, and the layers before it run in single precision.
        chunk_cells: frames times cells in one chunk. It bounds the working memory.
        told: `paths` or `symbols` for a bound that is told that part of the truth.
        array: the antennas, if there are several. Every stage then has to declare `takes_array = True`.
        coding: how the bits were encoded, if they were.
        attempts: the most at a frame that does not fit. Stages tell them apart by `state.attempt`.
        first_layers: the most layers of the first attempt. Few frames gain by more, and they would hold up the batch.
    """

    def __init__(
        self,
        frame: Frame,
        name: str = "custom",
        start: Stages | None = None,
        layer: Stages | None = None,
        finish: Stages | None = None,
        layers: int = 0,
        stop: Callable[[State, State], Tensor] | None = None,
        noise_estimator: "Receiver | None" = None,
        learn: Sequence[str] = (),
        shared: bool = False,
        conditioned: bool | str = False,
        max_paths: int = 16,
        double: bool | str = False,
        chunk_cells: int = 1 << 17,
        told: str | None = None,
        array: Array | None = None,
        coding: Coding | None = None,
        attempts: int = 1,
        first_layers: int | None = None,
    ) -> None:
        super().__init__()
        self.config: dict[str, Any] = {}  # What `build_receiver` made it from.
        self.untrained: list[str] = []  # The stages whose parameters no weights file has set, and should have.
        self.modulations: list[str] = []  # Those that it has been trained on, besides its frame's.
        self.frame = frame
        self.name = name
        self.stop = stop
        self.noise_estimator = noise_estimator
        self.start, self.layer, self.finish = (sequence_of(stages) for stages in (start, layer, finish))
        self.layers = whole("layers", layers, 0, MAX_LAYERS)
        self.attempts = whole("attempts", attempts, 1, MAX_ATTEMPTS)
        self.first_layers = None if first_layers is None else whole("first_layers", first_layers, 1)
        self.max_paths = whole("max_paths", max_paths, 1, 64)
        self.double_only = double if double == "finish" else flag("double", double)
        self.chunk_cells = whole("chunk_cells", chunk_cells, 1)
        self.told = told and choice("told", told, ("paths", "symbols"))
        if not isinstance(array, Array | None):
            raise InputError(f"array must be an Array, not {array!r}")
        if self.told == "symbols" and not (self.layers or any(declares(one, "finds_paths") for one in self.finish)):
            raise InputError(f"{name} reads only the pilot, so told=symbols has no effect: use receiver=monostatic")
        self.array = several(array)
        self.coding = coding
        self.loops_decoder = False
        self.bits_only = False  # Whether a frame leaves as soon as its checks hold, with the channel as it then is.
        self.check(frame)
        patterns = [learn] if isinstance(learn, str) else list(learn)
        self.learned = {"learn": patterns, "shared": flag("shared", shared), "conditioned": conditioned}
        self._learn(patterns, shared, conditioned)
        # It comes after the learned coefficients, so the same weights serve with a code and without.
        in_loop = coding and coding.in_loop and self.told != "symbols"
        if in_loop and self.layers and (looped := with_decoder(self.layer)) is not None:
            self.layer = looped
            self.loops_decoder = True
            self.layers = LOOP_LAYERS if self.layers == 1 and self.told == "paths" else self.layers

    def check(self, frame: Frame) -> None:
        """Refuse a frame that this receiver, or one of its stages, cannot decode."""
        if self.coding:
            self.coding.on(frame)
        for name, stage in self._reached(frame).items():
            ours = any(kind.__module__.startswith("otfs_torch.stages") for kind in type(stage).__mro__)
            if frame.transmitters > 1 and ours and not declares(stage, "takes_transmitters"):
                raise InputError(f"{self.name} is for one transmitter: use receiver=isac, lmmse or one_tap")
            if self.array and not declares(stage, "takes_array"):
                raise InputError(
                    f"{self.name} takes one antenna, as its stage {name.partition('.')[2]} does not declare "
                    "takes_array: use receiver=isac or receiver=lmmse, or choose one antenna"
                )
            if isinstance(stage, PerLayer) and (not name.startswith("layer.") or len(stage) != self.layers):
                raise InputError(
                    f"{name} has {len(stage)} modules: a module for each layer is for the stages under `layer`, "
                    f"and there are {self.layers} layers"
                )
        for stage in self._reached(frame).values():
            if callable(check := getattr(stage, "check", None)) and (
                frame.pilot_energy or not declares(stage, "reads_pilot")
            ):
                check(frame)

    def stages(self) -> dict[str, nn.Module]:
        """All of them, by names such as `layer.prox`."""
        return {f"{part}.{name}": stage for part in PARTS for name, stage in named(getattr(self, part)).items()}

    def _reached(self, frame: Frame) -> dict[str, nn.Module]:
        """The stages that this frame can meet. With several transmitters, every frame keeps its field."""
        stages = self.stages()
        if frame.transmitters > 1:
            return dict(takewhile(lambda item: not hasattr(item[1], "parted"), stages.items()))
        return stages

    def has(self, role: str) -> bool:
        """Whether a stage of `start` or `layer` declares this role."""
        return any(declares(stage, role) for stage in (*self.start, *self.layer))

    @property
    def reports_targets(self) -> bool:
        """Whether it looks for them. Several transmitters and a field alone give none."""
        finds = any(declares(stage, "finds_paths") for stage in self.stages().values())
        return self.frame.transmitters == 1 and (finds or not self.has("makes_field"))

    @property
    def keeps_paths(self) -> bool:
        """Whether it iterates on paths of its own, so that the next frame can start from them."""
        return bool(self.layers) and not self.told and not self.has("makes_field") and self.frame.transmitters == 1

    def rough_seconds(self, frames: float) -> float:
        """A low guess of the time that one core takes for so many frames."""
        return 2.5e-7 * frames * self.frame.cells * max(min(self.layers, self.first_layers or self.layers), 1)

    def at_the_cap(self, estimate: Estimate) -> Tensor:
        """The frames [B] in which it has used up its `max_paths`, and may have wanted more."""
        return (estimate.paths.count >= self.max_paths) & (self.told != "paths")

    def check_pilot(self) -> None:
        """Refuse to decode frames without a pilot, when no paths are given to start from."""
        if not (self.told or self.frame.pilot_energy):
            raise InputError(
                f"{self.name} has no pilot to go by in this frame: add one, give sounding=, or use receiver=ep_csi"
            )

    def insert(self, name: str, stage: nn.Module, *, before: str | None = None, after: str | None = None) -> Self:
        """Add `stage` under a `name` such as `layer.denoise`: `before` or `after` a stage of that part, or last."""
        part, _, key = name.partition(".")
        held = dict(getattr(self, choice("part", part, PARTS))._modules)
        if key in held:
            raise InputError(f"{self.name} already has {name}: choose another name")
        setattr(self, part, sequence_of(placed(held | {key: stage}, key, before, after)))
        self.check(self.frame)
        if self.config:
            described = (self.config.get(part) or {}) | {key: {"_object_": type(stage).__name__}}
            self.config[part] = placed(described, key, before, after)
        return self

    def variant(self, **changes: Any) -> Self:
        """A receiver that shares this one's stages, with other attributes such as `frame`, or other parts."""
        other = copy.copy(self)
        vars(other).update(_modules=dict(self._modules), config=copy.deepcopy(self.config))
        for name, value in changes.items():
            setattr(other, name, sequence_of(value) if name in PARTS else value)
        return other

    def _learn(self, patterns: Sequence[str], shared: bool, conditioned: bool | str) -> None:
        conditioned = conditioned if conditioned == "disturbance" else flag("conditioned", conditioned)
        own = ((name, module) for name, module in self.named_modules() if not name.startswith("noise_estimator."))
        schedules = {name: module for name, module in own if isinstance(module, Schedule)}
        for pattern in patterns:
            names = [
                name
                for name in schedules
                if fnmatchcase(re.sub(r"\.\d+\.", ".", name, count=1), pattern) or fnmatchcase(name, pattern)
            ]
            if not names:
                raise InputError(f"learn: {pattern!r} matches none of the coefficients {', '.join(schedules)}")
            for name in names:
                per_layer = (
                    name.startswith("layer.")
                    and not shared
                    and not isinstance(self.layer._modules[name.split(".")[1]], PerLayer)
                )
                schedules[name].learn(max(self.layers, 1) if per_layer else 1, conditioned)

    def forward(
        self,
        samples: Tensor | np.ndarray,
        noise_var: Tensor | np.ndarray | float | None = None,
        *,
        trace: bool = False,
        truth: Paths | Tensor | Transmission | None = None,
        start: Paths | None = None,
        layers: bool = False,
        memory: Lasting | None = None,
    ) -> Estimate:
        """Decode `samples` [..., MN] or [..., A, MN] (complex, no prefix) with `noise_var` (a number, [...] or None).

        Args:
            trace: also record each iteration.
            truth: for a bound only: the true paths [..., L], the true symbols [..., D], or all that was sent.
            start: paths [..., L] to begin with, in place of those that the receiver would read off the pilot.
            layers: also return the estimate after each layer, as for a loss on all of them.
            memory: that of an earlier estimate, with a row for each frame or one for all.
        """
        if torch.compiler.is_dynamo_compiling():  # Its shapes follow the data, so it stays out of the graph.
            return torch.compiler.disable(self.forward)(
                samples, noise_var, trace=trace, truth=truth, start=start, layers=layers, memory=memory
            )
        samples = checked_samples(samples, self.frame, self.array)
        given = self._given(samples, noise_var, truth, start, memory)
        estimate = self._decode_in_chunks(given, trace, layers)
        return estimate.map(functools.partial(_shaped_like, samples))

    def _given(
        self,
        samples: Tensor,
        noise_var: Tensor | np.ndarray | float | None,
        truth: Paths | Tensor | Transmission | None,
        start: Paths | None,
        memory: Lasting | None,
    ) -> Given:
        """The arguments of `forward`, checked, and with a row for each frame."""
        if self.double_only and not has_double(samples.device):
            raise InputError(f"{self.name} computes in double precision, which {samples.device} lacks")
        shape = samples.shape[:-1]
        samples = samples.reshape(-1, samples.shape[-1]).to(torch.complex128 if self.double_only else samples.dtype)
        level = None if noise_var is None else checked_noise(noise_var, shape, samples)
        if (truth is None) != (self.told is None):
            needs = f"is a bound that needs the true {self.told}" if self.told else "is never told the truth"
            raise InputError(f"{self.name} {needs}: bounds run in `simulate`, or with truth=")
        truth = truth.told(self.told) if isinstance(truth, Transmission) else truth
        if self.told and not isinstance(truth, Paths if self.told == "paths" else Tensor):
            raise InputError(f"{self.name} needs the true {self.told} as truth=, not a {type(truth).__name__}")
        if start is None:
            self.check_pilot()
        elif self.told == "paths":
            raise InputError(f"{self.name} is told the true paths, and takes none to start from")
        symbols = truth.to(samples).reshape(len(samples), -1) if isinstance(truth, Tensor) else None
        pairs = samples.shape[1] // self.frame.cells * self.frame.transmitters
        paths = checked_paths(truth if isinstance(truth, Paths) else start, shape, samples, pairs)
        return Given(samples, level, paths, symbols, checked_memory(memory, shape, samples))

    def frames_in_a_chunk(self, samples: Tensor) -> int:
        cells = for_device(self.chunk_cells, samples)
        if self.frame.cells > DENSE_UP_TO and any(declares(stage, "lean") for stage in self.layer):
            return max(1, cells * _LEAN_CHUNKS // samples.shape[1])
        # Each antenna has a field of its own, whereas paths are shared.
        return max(1, cells // (samples.shape[1] if self.has("makes_field") else self.frame.cells))

    def _decode_in_chunks(self, given: Given, trace: bool, layers: bool) -> Estimate:
        inputs = (*given.tensors(), *self.parameters(), self.frame.flat_pilot(given.samples))
        gradients = torch.is_grad_enabled() and any(values.requires_grad for values in inputs)
        # Inference mode saves a sixth of a small batch's time. What a user's stage keeps must stay ordinary.
        inference = torch.is_inference_mode_enabled() or all(map(is_own, self.modules()))

        def in_chunks(receiver: Receiver, given: Given) -> Estimate:
            parts = map_chunks(
                lambda rows: receiver._decode(given[rows], trace, layers),
                len(given.samples),
                self.frames_in_a_chunk(given.samples),
                parallel=given.samples.is_cpu and not gradients,
                inference=inference,
            )
            return Estimate.concat(parts)

        full_precision = torch.autocast(given.samples.device.type, enabled=False)  # Half has no complex arithmetic.
        with full_precision, torch.set_grad_enabled(gradients), self._borrowed_in_own_mode():
            estimate = with_attempts(in_chunks, self, given)
        return estimate.replace(fits=verdict_of(estimate), residual=None)

    def _decode(self, given: Given, trace: bool, layers: bool) -> Estimate:
        """Frames that can be decoded are scaled to unit power and run. The others get a status."""
        samples, level = given.samples, given.noise_var
        peak = torch.view_as_real(samples.detach()).abs().amax((1, 2))
        finite = peak.isfinite() if level is None else peak.isfinite() & level.isfinite()
        rows = indices(finite & (peak >= torch.finfo(peak.dtype).tiny))
        status = torch.where(finite, Status.NO_SIGNAL, Status.NOT_FINITE)
        if not len(rows):
            return self._blank(given, status, trace, layers)

        # The power is taken through the peak, so that squares neither overflow nor vanish.
        scale = peak[rows] * (energy(scaled(samples[rows], 1 / peak[rows])) / samples.shape[1]).sqrt()
        state, has_start = self._first_state(given[rows], scale)
        result = rescaled(self._run(state, trace, layers, has_start), scale)
        result = result if level is None else result.replace(noise_var=level[rows])

        sound = result.llr.isfinite().all(1) & result.paths.gain.isfinite().all(1) & result.noise_var.isfinite()
        if len(rows) == len(samples) and sound.all():
            return result
        blank = self._blank(given, status.index_fill(0, rows, Status.DIVERGED), trace, layers)
        if given.memory is None and result.memory is not None:
            empty = self._empty_state(samples)
            first = (type(memory).initial(empty) for memory in result.memory.memories.values())
            blank = blank.replace(memory=Lasting.among(empty.remember(*first).memories, status))
        return blank.put(rows[sound], result[sound])

    def _first_state(self, given: Given, scale: Tensor) -> tuple[State, bool]:
        """All that was given, divided by each frame's `scale` [B], and whether it holds paths to start from."""
        unit = scaled(given.samples, 1 / scale)
        noise = None if given.noise_var is None else given.noise_var / scale / scale
        if noise is None and self.noise_estimator is not None:
            noise = self._noise_by(self.noise_estimator, unit)
        noise = None if noise is None else noise.clamp(least_noise(unit), 1e6)

        frame = self.frame.whitened
        state = State.initial(frame, as_seen(frame, by_antenna(frame, unit)).flatten(1), noise, self.max_paths)
        state = state.replace(array=self.array, code=self.coding and self.coding.on(frame), attempt=given.attempt)
        if noise is None and not self.has("estimates_noise"):
            state = state.with_noise(self._noise_by(_quick_estimator(self.frame), unit).clamp(min=least_noise(unit)))
        if given.paths is not None:
            state = state.with_paths(given.paths.times(1 / scale[:, None]))
        if given.symbols is not None:
            told = KnownSymbols.of(state, given.symbols)
            state = told.imposed(state.remember(told)).replace(previous_symbols=given.symbols)
        if given.memory is not None:
            state = state.remember(*given.memory.memories.values())
            if given.paths is None and self.keeps_paths and (known := state.recall(KnownPaths)).power.any():
                return state.with_paths(known.paths_in(state)), True
        return state, given.paths is not None and self.told != "paths"

    @torch.no_grad()
    def _noise_by(self, estimator: nn.Module, samples: Tensor) -> Tensor:
        """The mean [B] of what an `estimator` makes of each antenna by itself. Several transmitters need them all."""
        if getattr(estimator, "array", None):
            return estimator(by_antenna(self.frame, samples)).noise_var
        return estimator(by_antenna(self.frame, samples)).noise_var.mean(1)

    def _run(self, state: State, trace: bool, layers: bool, has_start: bool) -> Estimate:
        """`start`, then `layer` until each frame is done, then `finish`."""
        given = state
        if self.double_only == "finish":
            state = state.to(torch.float32)
            level = state.noise_var.clamp(min=least_noise(state.samples))
            state = state.replace(noise_var=level, disturbance=level)
        state = self._started(state, has_start)
        is_first = self.attempts > 1 and not (state.attempt or self.has("cancels"))
        most = min(self.layers, self.first_layers if is_first and self.first_layers else self.layers)
        batch = RunningBatch(state, most, has_rule=bool(self.stop))
        recorders = self._recorders(state, trace, layers)

        running: State | None = state
        while running is not None and running.layer < most:
            after = self.layer(running)
            for recorder in recorders.values():
                recorder.record(batch.running, running.layer, running, after)
            after = after.replace(layer=running.layer + 1)
            running = batch.without(self._done(running, after), after)

        state = batch.joined(running).replace(layer=self.layers)
        if self.double_only == "finish":
            state = state.to(given.samples)
            if given.noise_known:  # Single precision may have raised it.
                state = state.replace(noise_var=state.noise_var - level + given.noise_var)
        finished = functools.partial(self._finished, state, batch)
        estimate = finished(torch.arange(len(state), device=state.samples.device))
        # Where the pilots have aliases, a second try would as often find one of those.
        has_aliases = min(pilot_periods(self.frame)) < math.inf if self.frame.pilot_energy else False
        if self.finish.fork is not None and state.is_field and self.reports_targets and not has_aliases:
            estimate = with_other_choice(estimate, finished)
        return estimate.replace(**{name: one.result() for name, one in recorders.items()})

    def _finished(self, state: State, batch: RunningBatch, rows: Tensor, takes_paths: Tensor | None = None) -> Estimate:
        """These `rows` of the `state`, after `finish`."""
        branches = self.finish.branches(state if len(rows) == len(state) else state[rows], takes_paths)
        status, iterations = batch.status[rows], batch.iterations[rows]
        results = [self._result(part, status[own], iterations[own]) for own, part in branches]
        if len(results) == 1:
            return results[0]
        return Estimate.concat(results)[torch.cat([own for own, _ in branches]).argsort()]

    def _started(self, state: State, has_start: bool) -> State:
        """After the stages of `start`. Paths that were given also get a first detection."""
        state = self.start(state, has_start)
        if not has_start:
            return state
        state = sequence_of(named(self.layer, "holds_radio"))(state)
        if not self.layers:
            return state
        if not state.frame.pilot_energy:  # Path stages need something to go on.
            return Interference()(ExpectationPropagation(_FIRST_ROUNDS)(state))
        # The given paths are likely better than the pilot alone would make them.
        return sequence_of(named(self.layer, "detects"))(with_likely_gains(state))

    def _recorders(self, state: State, trace: bool, layers: bool) -> dict[str, Recorder | LayerEstimates]:
        """By the field of the estimate that each fills."""
        recorders: dict[str, Recorder | LayerEstimates] = {}
        if trace:
            recorders["trace"] = Recorder((*self.start, *self.layer), state, self.layers)
        if layers:
            status = Status.MAX_ITERATIONS if self.stop else Status.COMPLETED
            recorders["layers"] = LayerEstimates(self.layers, self._slots(state), status)
        return recorders

    def _done(self, before: State, after: State) -> Tensor | None:
        """The frames [B] that need no further layer; None if nothing ends a frame early."""
        done = self.stop(before, after) if self.stop else None
        if not self.loops_decoder:
            return done
        decoded = checks_hold(after) if self.bits_only or self.told == "paths" else is_fitted(before, after)
        return decoded if done is None else done | decoded

    def _result(self, state: State, status: Tensor, iterations: Tensor) -> Estimate:
        """The estimate, with its verdict, its information bits and what lasts."""
        if self.frame.num_bits and not state.llr.any() and state.channel.paths.count.any() | state.symbols.any():
            warn(
                f"no stage of {self.name} sets state.llr, so it decodes no bits: end it with a detector, or with Demap"
            )
        estimate = with_information(estimate_of(state, self._slots(state), status, iterations, None), state)
        if not (self.bits_only and verdict_of(estimate).all()):
            residual = decided_residual(state)
            fits = model_fits(state, residual, self.told is not None) & (status != Status.DIVERGED)
            estimate = estimate.replace(fits=estimate.fits | fits, residual=residual.detach())
        if self.keeps_paths:
            state = state.remember(KnownPaths.of(state, verdict_of(estimate)))
        return estimate.replace(memory=Lasting.among(state.memories, status))

    def _slots(self, state: State) -> int:
        """How many paths an estimate has room for. A bound may be told more than `max_paths`."""
        return max(self.max_paths, state.paths.gain.shape[1] if self.told else 0)

    def _empty_state(self, samples: Tensor) -> State:
        state = State.initial(
            self.frame, torch.zeros_like(samples), samples.real.new_zeros(len(samples)), self.max_paths
        )
        return state.replace(array=self.array, code=self.coding and self.coding.on(self.frame))

    def _blank(self, given: Given, status: Tensor, trace: bool, layers: bool) -> Estimate:
        """Zeros for every frame. Its memory passes through unchanged."""
        state = self._empty_state(given.samples)
        history = Recorder((), state, self.layers).result() if trace else None
        zeros = estimate_of(state, self._slots(state), status, torch.zeros_like(status), None)
        each = Named({str(layer): zeros for layer in range(self.layers)}) if layers else None
        return with_information(zeros.replace(trace=history, layers=each, memory=given.memory), state)


def _shaped_like(samples: Tensor, values: Tensor) -> Tensor:
    """`values` [B, ...] as an ordinary tensor, with the precision and leading dimensions of the `samples`."""
    values = values.clone() if values.is_inference() and not torch.is_inference_mode_enabled() else values
    values = in_precision(values, samples.dtype)
    return values if samples.ndim == 2 else values.reshape(samples.shape[:-1] + values.shape[1:])


@functools.lru_cache(maxsize=8)
def _quick_estimator(frame: Frame) -> nn.Module:
    return estimator_or_refusal(lambda: Receiver(frame, **arguments_of(estimator_config("quick"))))
