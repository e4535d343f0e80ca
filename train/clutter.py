"""Learning a site's clutter from a recording without targets. Made-up targets take the place of labels."""

import copy
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from otfs_torch.channel import Anywhere, Paths
from otfs_torch.channel.paths import image_of
from otfs_torch.channel.spans import window_spans
from otfs_torch.errors import InputError
from otfs_torch.metrics import associate
from otfs_torch.receivers import Receiver, save_weights
from otfs_torch.receivers.loop.sequence import declares, named
from otfs_torch.receivers.results.verdict import decided_residual, model_fits
from otfs_torch.stages import ClutterNetwork, SiteMap, State, TargetsInClutter
from otfs_torch.stages.paths.clutter import covariance_of, own_map, real_columns
from otfs_torch.support.files import check_output, claimed
from otfs_torch.support.randomness import seeded, seeded_generator
from otfs_torch.support.threads import using_threads
from otfs_torch.train.run import ADAPTED, WEIGHTS
from otfs_torch.waveform import Frame

FEWEST_FRAMES = 200
_TARGET_DB = 24.0  # The made-up targets lie around this level over the integrated noise.
_COPIES = 3  # Of each frame: one as it is, and the others with targets.


@dataclass(frozen=True)
class ClutterAdaptation:
    """The share of made-up targets that each method `found` in the frames that were `held_back`, and the one `kept`."""

    weights: Path
    held_back: int
    found: dict[str, float]
    kept: str


def _images(receiver: Receiver, name: str, stage: TargetsInClutter, samples: Tensor) -> Tensor:
    """[F, 1, Kb, Kd] for each antenna of each frame that fits."""
    seen: list[Tensor] = []

    class Collector(nn.Module):
        takes_array = takes_field = True

        def forward(self, state: State) -> State:
            fits = model_fits(state, decided_residual(state))
            seen.append(stage.images(state)[0][fits].flatten(0, 1)[:, None].cpu())
            return state

    layer = {key: one for key, one in named(receiver.layer).items() if not declares(one, "cancels")}
    with torch.no_grad(), using_threads(1):  # One thread keeps the frames in their order.
        receiver.variant(layer=layer, finish=named(receiver.finish) | {name: Collector()}, attempts=1)(samples)
    return torch.cat(seen)


def _with_targets(frame: Frame, images: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Paths]:
    paths = Anywhere(count)(frame, range(len(images)), generator)
    paths = paths.times(paths.delay.new_tensor([10 ** (_TARGET_DB / 20)]))
    return images + image_of(frame, paths, window_spans(frame)), paths


def _maps(frame: Frame, images: Tensor) -> Tensor:
    return torch.cat([own_map(frame, part) for part in images.split(256)])


def _trained(
    network: nn.Module, frame: Frame, maps: Tensor, images: Tensor, steps: int, batch_size: int, rate: float
) -> nn.Module:
    """On the likelihood of the `images` without the targets that their `maps` show: log det R + y^H R^-1 y."""
    optimizer = torch.optim.Adam(network.requires_grad_().parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        rows = torch.randint(len(maps), (batch_size,))
        root = torch.linalg.cholesky(covariance_of(frame, network(maps[rows].float())))
        white = torch.linalg.solve_triangular(root, real_columns(images[rows % len(images)]), upper=False)
        optimizer.zero_grad()
        ((2 * root.diagonal(dim1=1, dim2=2).log().sum() + white.square().sum()) / batch_size).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 10.0)
        optimizer.step()
        schedule.step()
    return network.requires_grad_(False)


@torch.no_grad()
def _judged(stage: TargetsInClutter, frame: Frame, clean: Tensor, mixed: Tensor, truth: Paths) -> float:
    """Set the stage's threshold by counting its false targets, and return the share of the `truth` that it finds."""

    def search(images: Tensor, level: float) -> Paths:
        deviation = torch.full((len(images),), 1e-2, dtype=torch.float64)
        return stage.searched(frame, images, _maps(frame, images), deviation, level, 4)

    stage.threshold = 1.0
    usual = stage.level(frame, 1)
    scores = search(clean, usual / 4).score
    assert scores is not None
    allowed = int(stage.searcher.false_alarm * len(clean))
    ranked = torch.cat([scores.flatten(), scores.new_zeros(allowed + 1)]).sort(descending=True).values
    stage.threshold = round(max(float(ranked[allowed]) / usual, 1 / 4), 3)
    return float(associate(truth, search(mixed, stage.level(frame, 1))).detected.double().mean())


def adapt_to_clutter(
    receiver: Receiver,
    samples: Tensor,
    folder: str | Path,
    steps: int = 1500,
    batch_size: int = 32,
    learning_rate: float = 3e-3,
    seed: int = 0,
    command: str = "",
) -> ClutterAdaptation:
    """Give `receiver` the best of rule, covariance and network for the frames `samples`, and write its weights.

    The last fifth of the frames is held back. It judges the three, and sets the threshold for `false_alarm`.
    """
    stages = {key: one for key, one in named(receiver.finish).items() if isinstance(one, TargetsInClutter)}
    if not stages:
        raise InputError(f"{receiver.name} has no stage for clutter: use receiver=isac_clutter")
    (name, stage), frame = next(iter(stages.items())), receiver.frame.whitened
    folder = Path(folder).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    weights = check_output(folder / WEIGHTS)
    if weights.exists():
        raise InputError(
            f"{weights} exists: choose another folder with out=. With receiver= that file, training goes on"
        )
    if len(images := _images(receiver, name, stage, samples)) < FEWEST_FRAMES:
        raise InputError(
            f"learning clutter needs at least {FEWEST_FRAMES} frames that fit, and there are {len(images)}"
        )
    images, held = images.tensor_split([len(images) * 4 // 5])
    generator = seeded_generator(seed, 0)
    maps = torch.cat([_maps(frame, _with_targets(frame, images, count, generator)[0]) for count in range(_COPIES)])
    with claimed(folder, "0"), seeded(seed, 1), torch.enable_grad():
        own = ClutterNetwork() if isinstance(stage.network, SiteMap | None) else copy.deepcopy(stage.network).cpu()
        methods = {
            "rule": None,
            "covariance": _trained(SiteMap(), frame, maps, images, max(steps // 4, 1), batch_size, 0.05),
            "network": _trained(own, frame, maps, images, steps, batch_size, learning_rate),
        }
        trial = _with_targets(frame, held, 1, generator)
        found, thresholds = {}, {}
        for method, stage.network in methods.items():
            found[method] = _judged(stage, frame, held, *trial)
            thresholds[method] = stage.threshold
        kept = max(found, key=found.__getitem__)
        stage.network, stage.threshold = methods[kept], thresholds[kept]
        if receiver.config:
            settings = receiver.config["finish"][name]
            settings["threshold"] = stage.threshold
            if isinstance(stage.network, SiteMap | ClutterNetwork | None):
                settings["network"] = stage.network and {
                    "_target_": f"otfs_torch.stages.{type(stage.network).__name__}"
                }
        save_weights(receiver.eval().requires_grad_(False), weights, command, ADAPTED)
    return ClutterAdaptation(weights, len(held), found, kept)
