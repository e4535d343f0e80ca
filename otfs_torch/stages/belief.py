"""What a receiver knows of the data symbols."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from otfs_torch.solvers import shared_cells as cells
from otfs_torch.solvers.joint_posterior import cell_posterior
from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import abs2, scaled, widest
from otfs_torch.waveform import Constellation, Frame

SURE = 1e-4  # The smallest site variance, as a share of the variance with which the symbol is observed.


_WIDEST = 0.95  # A cell's posterior covariance is capped at this share of the covariance with which it is observed.
_LEAST_OWN = 1e-5  # The share of a site's variance that no other transmitter explains. Single precision needs some.
_NEVER = -1e4  # A silent transmitter is taken to send point 0. Its other points get this log prior.


@dataclass(frozen=True, eq=False)
class CellViews(Bundle):
    """The symbols x of each cell are seen as exp(2 Re x^H eta - x^H precision x): [B, C, T] and [B, G, T, T]."""

    eta: Tensor
    precision: Tensor


def _at_least_sure(posterior: Tensor, precision: Tensor) -> Tensor:
    """The `posterior` covariance with its floors, which keep it positive definite."""
    unit = torch.eye(posterior.shape[-1], dtype=posterior.dtype, device=posterior.device)
    rounding = _LEAST_OWN * torch.diag_embed(posterior.diagonal(dim1=2, dim2=3).real)
    return posterior + rounding + SURE * torch.linalg.inv_ex(precision + unit).inverse


def _extrinsic(posterior: Tensor, precision: Tensor) -> Tensor:
    """(P^-1 - precision)^-1 for the `posterior` covariance P. It stays finite where P is wider than the view."""
    unit = torch.eye(posterior.shape[-1], dtype=posterior.dtype, device=posterior.device)
    root = torch.linalg.cholesky_ex(posterior).L
    shares = root.mH @ precision @ root
    values, vectors = torch.linalg.eigh(shares.detach().nan_to_num(0, 0, 0))
    excess = (vectors * (values / _WIDEST - 1).clamp(min=0)[..., None, :]) @ vectors.mH
    site = root @ torch.linalg.solve_ex(unit - shares + excess, root.mH).result
    return (site + site.mH) / 2


@dataclass(frozen=True, eq=False)
class Belief(Bundle):
    """The soft `symbols` [B, D], and the Gaussian sites that stand in for their alphabet in linear algebra.

    A site is the symbol's posterior divided by its observation, so the two only change together.

    Attributes:
        equalised, equalised_var: each symbol as it was observed [B, D], and its variance, if a detector gave one.
        llr: log p(1)/p(0) [B, bits] from that observation.
        site_mean, site_var: [B, D].
        symbol_var: the symbols' mean posterior variance [B], once they have been detected.
        prior: LLRs [B, bits] from a decoder, which every posterior then uses.
        views: with several transmitters, how the symbols of each cell were observed together. `equalised` is then each
            symbol given the others.
        site_correlation: of the sites of a cell [B, G, T, T]; see `solvers.shared_cells`. None is none.
    """

    symbols: Tensor
    equalised: Tensor
    llr: Tensor
    site_mean: Tensor
    site_var: Tensor
    symbol_var: Tensor | None = None
    equalised_var: Tensor | None = None
    prior: Tensor | None = None
    views: CellViews | None = None
    site_correlation: Tensor | None = None

    @classmethod
    def of(cls, symbols: Tensor, equalised: Tensor, llr: Tensor) -> Self:
        """With sites that say nothing."""
        return cls(symbols, equalised, llr, torch.zeros_like(symbols), torch.ones_like(symbols.real))

    def afresh(self) -> Self:
        return self.of(self.symbols, self.equalised, self.llr).replace(prior=self.prior)

    def observing(
        self,
        alphabet: Constellation,
        equalised: Tensor,
        equalised_var: Tensor,
        pool: Callable[[Tensor], Tensor],
        damping: Callable[[Tensor], Tensor] | None = None,
    ) -> Self:
        """After the symbols were `equalised` [B, D] in noise of variance `equalised_var`. The LLRs stay as they are.

        Args:
            pool: maps the posterior variances to those that the sites get.
            damping: maps those to the share [B] of the old site that is kept.
        """
        symbols, posterior_var = alphabet.posterior(equalised, equalised_var, self.prior)
        posterior_var = torch.maximum(pool(posterior_var), SURE * equalised_var.clamp(max=1))
        # A posterior wider than its observation would give a negative variance: keep the old site there.
        is_narrower = posterior_var < 0.98 * equalised_var
        ratio = posterior_var / torch.where(is_narrower, equalised_var - posterior_var, 1)
        weight = is_narrower if damping is None else is_narrower * (1 - damping(posterior_var))[:, None]
        mean = self.site_mean + weight * (symbols + ratio * (symbols - equalised) - self.site_mean)
        variance = self.site_var + weight * (ratio * equalised_var - self.site_var)
        return self.replace(
            symbols=symbols,
            equalised=equalised,
            equalised_var=equalised_var,
            site_mean=mean,
            site_var=variance,
            symbol_var=posterior_var.mean(1),
            views=None,
        )

    def site_covariance(self, frame: Frame) -> Tensor:
        """Of the sites of each group of cells [B, G, T, T]. A silent transmitter has a variance of 1."""
        independent = cells.independent(frame, self.site_var)
        if self.site_correlation is None:
            return independent
        deviation = independent.diagonal(dim1=2, dim2=3).real.sqrt()
        return self.site_correlation * (deviation[..., None] * deviation[..., None, :])

    def observing_cells(
        self, frame: Frame, views: CellViews, damping: Callable[[Tensor], Tensor]
    ) -> tuple[Self, Tensor]:
        """As `observing` for several transmitters, and the LLRs."""
        alphabet = frame.constellation
        eta = views.eta
        precision = views.precision
        prior = torch.zeros_like(self.llr) if self.prior is None else self.prior
        log_prior = cells.by_cell(frame, alphabet.log_prior(prior))
        others = torch.arange(alphabet.order, device=eta.device) > 0
        log_prior = log_prior + _NEVER * (1 - cells.sending(frame, eta))[..., None] * others
        posterior = cell_posterior(alphabet, cells.at_cells(frame, precision), eta, log_prior)
        llr = alphabet.llr_of_weights(cells.by_symbol(frame, posterior.log_weights)) - prior

        posterior_var = cells.among_senders(frame, cells.group_means(frame, posterior.covariance), 1)
        pull = eta - cells.times(frame, precision, posterior.mean)
        covariance = _at_least_sure(widest(posterior_var), widest(precision))
        mean = posterior.mean
        # A cell with a channel of its own is seen the same whatever its site, so its posterior can be the site.
        if frame.cells_alike:
            covariance = _extrinsic(covariance, widest(precision))
            mean = mean - cells.times(frame, covariance.to(eta), pull)
        mean = cells.by_symbol(frame, mean)
        covariance = covariance.to(eta)
        old_share = damping(cells.diagonals(frame, posterior_var))
        mean = mean + old_share[:, None] * (self.site_mean - mean)
        covariance = covariance + old_share[:, None, None, None] * (self.site_covariance(frame) - covariance)
        covariance = covariance + _LEAST_OWN * torch.diag_embed(covariance.diagonal(dim1=2, dim2=3).real)
        scale = covariance.diagonal(dim1=2, dim2=3).real.rsqrt()

        symbols = cells.by_symbol(frame, posterior.mean)
        equalised_var = 1 / cells.diagonals(frame, precision)
        belief = self.replace(
            symbols=symbols,
            equalised=symbols + equalised_var * cells.by_symbol(frame, pull),
            equalised_var=equalised_var,
            site_mean=mean,
            site_var=cells.diagonals(frame, covariance),
            site_correlation=covariance * (scale[..., None] * scale[..., None, :]),
            symbol_var=cells.diagonals(frame, posterior_var).mean(1),
            views=views,
        )
        return belief, llr

    def with_symbols(self, alphabet: Constellation, symbols: Tensor, noise: Tensor) -> Self:
        """With soft `symbols` that come without a variance. Their distance from the alphabet stands in for one.

        The sites move with the symbols, and shrink onto them as those near the alphabet. So points of the alphabet are
        certain, but for a small share of the `noise` [B], and the same symbols change nothing.
        """
        least = SURE * noise.clamp(max=1)
        then, now = (abs2(values - alphabet.nearest(values)) for values in (self.symbols, symbols))
        old_share = ((now.mean(1) + least) / (then.mean(1) + least)).clamp(max=1)
        wider = (now - then).clamp(min=0)
        return self.replace(
            symbols=symbols,
            site_mean=symbols + scaled(self.site_mean - self.symbols, old_share),
            site_var=torch.lerp(least[:, None].to(wider), self.site_var.to(wider), old_share[:, None].to(wider))
            + wider,
            symbol_var=None if self.symbol_var is None else old_share * self.symbol_var + wider.mean(1),
        )
