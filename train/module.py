"""The LightningModule that trains a receiver."""

import hashlib
import json
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import DataLoader

from otfs_torch import __version__
from otfs_torch.channel import Hardware
from otfs_torch.channel.sequences import check_follow
from otfs_torch.errors import InputError, flag, number, positive, warn, whole
from otfs_torch.metrics import bit_errors, channel_nmse, gospa, information
from otfs_torch.receivers import Estimate, Receiver
from otfs_torch.receivers.wrappers.following import follow_sequences
from otfs_torch.support.nested import flattened
from otfs_torch.support.own_code import own_digest
from otfs_torch.support.randomness import seeded
from otfs_torch.train.checkpoints import FORMAT, SOURCES, check_settings, described, version_of
from otfs_torch.train.clipping import frames_clipped
from otfs_torch.train.data import DROPOUT, Batch, Frames
from otfs_torch.train.losses import Loss
from otfs_torch.train.recipe import Factory, Recipe
from otfs_torch.waveform import Frame, LearnedFrame
from otfs_torch.waveform.frame import stored_frame


def _with_own_parameters(hardware: Hardware | None, receiver: Receiver) -> Hardware | None:
    """The link's `hardware`, if it has parameters to train that the receiver does not share."""
    shared = set(receiver.parameters())
    return hardware if hardware and any(v.requires_grad and v not in shared for v in hardware.parameters()) else None


class ReceiverModule(lightning.LightningModule):
    """Trains whatever parameters the receiver and the link have, by default with AdamW and a cosine decay.

    Args:
        loss: any callable of the frame, the estimate and the batch.
        steps_per_epoch: steps between validations and checkpoints.
        validation_batches: the size of the fixed validation set.
        single: run the receiver in single precision, where it allows that.
        weight_decay: draws coefficients back to their rules. Gradients do not see paths appear and vanish, and
            without it coefficients drift where that matters.
        known_noise: whether the receiver is told the noise level.
        freeze: patterns that name parameters to leave as they are, beside those that are frozen already.
        frame_clip: the most that one frame's gradient may be, in units of a typical frame's.
        optimizer, scheduler: make your own from the parameters, and from the optimiser.
        interval: after what that scheduler steps: each `epoch`, or each `step`. None suits the scheduler.
        layer_loss: the weight of the loss's mean over the outputs of all layers.
        follow: hand the receiver's memory from each frame of a sequence to the next, with its gradients.
    """

    adapts = False

    def __init__(
        self,
        receiver: Receiver,
        frames: Frames,
        loss: Callable[[Frame, Estimate, Batch], Tensor] = Loss(),  # noqa: B008 (it is frozen)
        learning_rate: float = 0.01,
        steps_per_epoch: int = 100,
        validation_batches: int = 10,
        single: bool = True,
        weight_decay: float = 0.0,
        known_noise: bool = True,
        freeze: Sequence[str] = (),
        frame_clip: float | None = None,
        optimizer: Factory | None = None,
        scheduler: Factory | None = None,
        interval: str | None = None,
        layer_loss: float = 0.0,
        follow: bool = False,
    ) -> None:
        super().__init__()
        self.learned_frame: LearnedFrame | None = getattr(frames, "learned", None)
        self.link = _with_own_parameters(getattr(frames, "hardware", None), receiver)
        if not (list(receiver.parameters()) or self.learned_frame or self.link):
            raise InputError(f"{receiver.name} has nothing to train: name its coefficients in receiver.learn")
        self.receiver = receiver.train().thaw()
        self.frames = frames
        self.loss = loss
        self.known_noise = flag("known_noise", known_noise)
        self.frozen = [freeze] if isinstance(freeze, str) else list(freeze)
        for pattern in self.frozen:
            if not (matches := [value for name, value in receiver.named_parameters() if fnmatchcase(name, pattern)]):
                raise InputError(f"freeze: {pattern!r} matches no parameter of {receiver.name}")
            for parameter in matches:
                parameter.requires_grad_(False)
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise InputError("freeze leaves nothing to train, or all parameters were frozen already")
        mixed = set(getattr(frames, "modulations", None) or ())
        receiver.modulations = sorted(mixed.union(receiver.modulations))
        if self.learned_frame:
            receiver.check(self.learned_frame())
        for modulation in mixed:
            receiver.check(replace(receiver.frame, modulation=modulation))
        self.frame_clip = None if frame_clip is None else positive("frame_clip", frame_clip)
        self.recipe = Recipe(optimizer, scheduler, interval)
        self.layer_loss = number("layer_loss", layer_loss, 0)
        if self.layer_loss and not receiver.layers:
            raise InputError(f"layer_loss is for a receiver with layers, and {receiver.name} has none")
        self.follow = flag("follow", follow)
        check_follow(self.follow, getattr(frames, "sequence", None))
        self.loss_settings: Any = None  # Those that a loss of the user's was built from, which it may not keep.
        self.unreached: list[str] | None = None  # The stages that got no gradient in the first step.
        self.versions = {__version__}  # The releases that have trained it.
        self._attached = False  # Whether the loss has depended on any parameter.
        self.learning_rate = positive("learning_rate", learning_rate)
        self.weight_decay = number("weight_decay", weight_decay, 0)
        self.steps_per_epoch = whole("steps_per_epoch", steps_per_epoch, 1)
        self.validation_batches = whole("validation_batches", validation_batches, 1)
        self.sample_type = torch.complex64 if single else torch.complex128

    # The loaders only count: frames are drawn in the step, where its number and the rank are known.
    def train_dataloader(self) -> DataLoader:
        return DataLoader(range(self.steps_per_epoch), batch_size=None)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader:
        return DataLoader(range(self.validation_batches), batch_size=None)  # type: ignore[arg-type]

    def _decode(self, batch: Batch) -> tuple[Estimate, Batch]:
        batch = replace(Batch.of(self.receiver.frame, batch).to(self.device), array=self.receiver.array)
        truth = batch.truth
        if self.receiver.told and truth is None:
            raise InputError(f"{self.receiver.name} is told the {self.receiver.told}, and these frames have no labels")
        receiver = self.receiver if batch.frame is self.receiver.frame else self.receiver.variant(frame=batch.frame)
        told = truth.told(receiver.told) if truth else None
        noise_var = batch.noise_var if self.known_noise else None
        length = getattr(self.frames, "sequence", 1)
        decode: Callable[..., Estimate] = partial(follow_sequences, receiver, length) if self.follow else receiver
        return decode(
            batch.samples.to(self.sample_type),
            noise_var,
            truth=told,
            start=batch.start,
            layers=self.training and self.layer_loss > 0,
        ), batch

    def _loss(self, estimate: Estimate, batch: Batch) -> Tensor:
        loss = self.loss(batch.frame or self.receiver.frame, estimate, batch)
        if not isinstance(loss, Tensor) or not loss.is_floating_point():
            raise InputError(f"the loss must return a real tensor, not {getattr(loss, 'dtype', type(loss).__name__)}")
        return loss.mean()

    def _step(self, index: int) -> int:
        group = self.trainer.accumulate_grad_batches  # global_step counts those groups.
        return self.global_step * group + index % group

    def _training_batch(self, index: int) -> Batch:
        return self.frames.training(self._step(index), self.global_rank)

    def training_step(self, index: int) -> Tensor:
        # Dropout follows the step's number too, so that a resumed run does what a straight one would have.
        keys = getattr(self.frames, "seed", 0), DROPOUT, self._step(index), self.global_rank
        with seeded(*keys), frames_clipped(self.receiver, self.frame_clip):
            estimate, batch = self._decode(self._training_batch(index))
        loss = self._loss(estimate, batch)
        if estimate.layers:
            each = [self._loss(layer, batch) for layer in estimate.layers.parts.values()]
            loss = loss + self.layer_loss * torch.stack(each).mean()
        self.log("train_loss", loss, prog_bar=True, batch_size=len(batch.samples))
        self._attached |= loss.requires_grad
        # DDP waits for a gradient of every parameter, also of one that this batch did not reach.
        return loss + 0 * sum(parameter.sum().real for parameter in self.parameters())

    def validation_step(self, index: int) -> None:
        estimate, batch = self._decode(self.frames.validation(index))
        values = {"val_loss": self._loss(estimate, batch)}
        if truth := batch.truth:
            values["val_ber"] = bit_errors(truth.bits, estimate.bits).sum() / truth.bits.numel()
            values["val_information"] = information(self.receiver.frame, truth.bits, estimate.llr).mean()
        if truth and self.receiver.told != "paths":
            values["val_nmse_db"] = 10 * channel_nmse(self.receiver.frame, truth.channel, estimate.channel).log10()
        if truth and self.receiver.told != "paths" and self.receiver.reports_targets:
            values["val_gospa"] = gospa(truth.paths, estimate.paths).mean()
        self.log_dict(values, prog_bar=True, batch_size=len(batch.samples), sync_dist=True)

    def configure_optimizers(self) -> Any:
        if self.link and self.device.type != "cpu":
            raise InputError("the link is simulated on the CPU, so its parameters are trained only with device=cpu")
        steps = self.trainer.estimated_stepping_batches
        steps = math.inf if steps < 0 else max(steps, 1)
        return self.recipe.configured(self.parameters(), self.learning_rate, self.weight_decay, steps)

    def on_validation_end(self) -> None:
        # Lightning would step it only after the checkpoint is saved, and also in epochs without a validation.
        for config in () if self.trainer.sanity_checking else self.trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, ReduceLROnPlateau):
                config.scheduler.step(float(self.trainer.callback_metrics["val_loss"]))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # One singular frame must not undo the run.
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad = parameter.grad.resolve_conj().nan_to_num_(0, 0, 0)
        if self.unreached is None:
            self._check_gradients()

    def _check_gradients(self) -> None:
        stages = self.receiver.stages()
        stages |= {name: part for name, part in (("the frame", self.learned_frame), ("the link", self.link)) if part}
        grads = {name: [v.grad for v in stage.parameters() if v.requires_grad] for name, stage in stages.items()}
        reached = {name: any(v is not None and v.any() for v in values) for name, values in grads.items() if values}
        self.unreached = [name for name, some in reached.items() if not some]
        if self.unreached:
            cause = f"no gradient of the loss reaches {', '.join(self.unreached)}"
            advice = "look for a hard decision, a detach, or an output that later stages overwrite"
            if not self._attached:  # Mere zeros may be due to this one batch.
                raise InputError(f"{cause}, so nothing would be learned: {advice}")
            warn(f"{cause} in the first step, so it may stay untrained: {advice}")

    def training_record(self) -> dict[str, Any]:
        """The seed, and a digest of all else that decides the weights."""
        others = {key: value for key, value in self._settings().items() if key != "seed"}
        words = json.dumps([others, self.trainer.max_epochs, self.trainer.max_steps], sort_keys=True)
        return {"seed": getattr(self.frames, "seed", 0), "recipe": hashlib.sha256(words.encode()).hexdigest()[:16]}

    def _parts(self) -> Iterator[object]:
        """All that a user may have written."""
        yield from (*self.receiver.modules(), self.receiver.stop, self.receiver.frame.waveform, self.loss, self.frames)
        for holder in filter(None, (self.recipe, self.frames, self.receiver.coding)):
            for part in vars(holder).values():
                yield from part.modules() if isinstance(part, nn.Module) else (part, getattr(part, "scenario", None))

    def _settings(self) -> dict[str, Any]:
        """All that decides what a step does, under the command's names."""
        data = described(self.frames)
        trainer = self.trainer
        data = {key: value for key, value in data.items() if key not in ("frame", "code", "learned")}
        data = {key: value for key, value in data.items() if key != "clutter" or value}
        settings = {
            key: data.pop(key)
            for key in ("scenario", "hardware", "seed", "sequence", "drift", "interferer")
            if key in data
        }
        settings |= {key: getattr(self, key) for key in ("learning_rate", "weight_decay", "steps_per_epoch")}
        settings |= {
            "data": data,
            "loss": described(self.loss) if self.loss_settings is None else self.loss_settings,
            "receiver": self.receiver.config,
        }
        settings["frame"] = self.receiver.frame.settings()
        settings |= {"known_noise": self.known_noise, "freeze": self.frozen, "frame_clip": self.frame_clip}
        settings["precision"] = "single" if self.sample_type == torch.complex64 else "double"
        settings |= {"code": described(self.receiver.coding)} if self.receiver.coding else {}
        settings |= {"learn_frame": self.learned_frame.parts} if self.learned_frame else {}
        settings |= {"follow": True} if self.follow else {}
        settings |= {"layer_loss": self.layer_loss} if self.layer_loss else {}
        settings |= (
            {}
            if self.recipe == Recipe()
            else described(vars(self.recipe)) | {"interval": self.recipe.interval or "epoch"}
        )
        own = own_digest([self.receiver.config, self.loss_settings], self._parts())
        settings |= {SOURCES: own} if own else {}
        options = ("accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm")
        settings["trainer"] = {key: getattr(trainer, key) for key in options}
        return dict(json.loads(json.dumps(flattened(settings))))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["otfs_torch_format"] = FORMAT
        checkpoint["otfs_torch_version"] = "+".join(sorted(self.versions))
        checkpoint["otfs_torch_receiver"] = self.receiver.config
        checkpoint["otfs_torch_frame"] = self.receiver.frame.settings()
        checkpoint["otfs_torch_settings"] = json.dumps(self._settings())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (version := checkpoint.get("otfs_torch_format")) != FORMAT:
            raise InputError(f"the checkpoint has format {version}, and this release reads {FORMAT}")
        check_settings(checkpoint, self._settings())
        self.versions |= set(version_of(checkpoint).split("+"))
        saved, own = ({k: v.shape for k, v in side.items()} for side in (checkpoint["state_dict"], self.state_dict()))
        if saved != own or stored_frame(checkpoint["otfs_torch_frame"]) != self.receiver.frame:
            raise InputError("the folder's checkpoint does not fit this receiver and frame: choose another with out=")
