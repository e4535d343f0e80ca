"""A small network that scores candidates, and so chooses how many targets a frame has."""

import torch
from torch import nn

from otfs_torch.stages import PathBirthDeath, PathRefinement


class Scorer(nn.Module):
    """Candidates come from a search with a low threshold. Those with a logit under `least` are dropped."""

    finds_paths = takes_array = True

    def __init__(self, threshold=0.35, least=0.0):
        super().__init__()
        self.least = least
        self.search = PathBirthDeath(threshold=threshold, births=4)
        self.refine = PathRefinement()
        self.net = nn.Sequential(nn.Linear(7, 32), nn.GELU(), nn.Linear(32, 32), nn.GELU(), nn.Linear(32, 1))

    def features(self, state, paths):
        """[frames, slots, 7]: how much each candidate explains, how exact it is, and what lies around it."""
        score = paths.score.clamp(min=0).log1p()
        snr = (paths.gain.abs().square() * state.size / state.noise_var[:, None]).log1p()
        places = torch.stack([paths.delay, paths.doppler], 2)
        gaps = torch.cdist(places, places)
        nearest = gaps.masked_fill((gaps == 0) | ~paths.active[:, None], 4).amin(2).clamp(max=4)
        of_frame = (paths.count[:, None].log1p(), snr.amax(1, keepdim=True), state.noise_var[:, None].log())
        own = (score, snr, nearest, (paths.delay_std + paths.doppler_std).clamp(max=1))
        return torch.stack(torch.broadcast_tensors(*own, *of_frame), 2)

    def scored(self, state, paths):
        logit = self.net(self.features(state, paths).to(self.net[0].weight))[..., 0]
        return paths.replace(score=logit.to(paths.delay))

    def forward(self, state):
        with torch.no_grad():
            candidates = self.search(state).paths
        paths = self.scored(state, candidates)
        if not self.training:  # The loss has to see every candidate. A user wants the rest, fitted without the others.
            paths = self.scored(state, self.refine(state.with_paths(paths.only(paths.score > self.least))).paths)
        return state.replace(paths=paths)
