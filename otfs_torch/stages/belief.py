"""What a receiver knows of the data symbols."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from otfs_torch.support.bundles import Bundle
from otfs_torch.support.tensors import abs2, scaled
from otfs_torch.waveform import Constellation

SURE = 1e-4  # The smallest site variance, as a share of the variance with which the symbol is observed.


@dataclass(frozen=True, eq=False)
class Belief(Bundle):
    """The soft `symbols` [B, D], and the Gaussian sites that stand in for their alphabet in linear algebra.

    A site is the symbol's posterior divided by its observation, so the two only change together.

    Attributes:
        equalised, spread: each symbol as it was observed [B, D], and the variance of that, if a detector gave one.
        llr: log p(1)/p(0) [B, bits] from that observation.
        site_mean, site_var: [B, D].
        doubt: the symbols' mean posterior variance [B], once they have been detected.
        prior: LLRs [B, bits] from a decoder, which every posterior then uses.
    """

    symbols: Tensor
    equalised: Tensor
    llr: Tensor
    site_mean: Tensor
    site_var: Tensor
    doubt: Tensor | None = None
    spread: Tensor | None = None
    prior: Tensor | None = None

    @classmethod
    def of(cls, symbols: Tensor, equalised: Tensor, llr: Tensor) -> Self:
        """With sites that say nothing."""
        return cls(symbols, equalised, llr, torch.zeros_like(symbols), torch.ones_like(symbols.real))

    def afresh(self) -> Self:
        return self.of(self.symbols, self.equalised, self.llr).replace(prior=self.prior)

    def observing(
        self,
        alphabet: Constellation,
        seen: Tensor,
        spread: Tensor,
        pool: Callable[[Tensor], Tensor],
        damping: Callable[[Tensor], Tensor] | None = None,
    ) -> Self:
        """After the symbols were `seen` [B, D] in noise of variance `spread`. The LLRs stay as they are.

        Args:
            pool: maps the posterior variances to those that the sites get.
            damping: maps those to the share [B] of the old site that is kept.
        """
        symbols, doubt = alphabet.posterior(seen, spread, self.prior)
        doubt = torch.maximum(pool(doubt), SURE * spread.clamp(max=1))
        # A posterior wider than its observation would give a negative variance: keep the old site there.
        usable = doubt < 0.98 * spread
        ratio = doubt / torch.where(usable, spread - doubt, 1)
        weight = usable if damping is None else usable * (1 - damping(doubt))[:, None]
        mean = self.site_mean + weight * (symbols + ratio * (symbols - seen) - self.site_mean)
        variance = self.site_var + weight * (ratio * spread - self.site_var)
        return self.replace(
            symbols=symbols, equalised=seen, spread=spread, site_mean=mean, site_var=variance, doubt=doubt.mean(1)
        )

    def with_symbols(self, alphabet: Constellation, symbols: Tensor, noise: Tensor) -> Self:
        """With soft `symbols` that come without a variance. Their distance from the alphabet stands in for one.

        The sites move with the symbols, and shrink onto them as those near the alphabet. So points of the alphabet are
        certain, but for a small share of the `noise` [B], and the same symbols change nothing.
        """
        least = SURE * noise.clamp(max=1)
        then, now = (abs2(values - alphabet.nearest(values)) for values in (self.symbols, symbols))
        kept = ((now.mean(1) + least) / (then.mean(1) + least)).clamp(max=1)
        wider = (now - then).clamp(min=0)
        return self.replace(
            symbols=symbols,
            site_mean=symbols + scaled(self.site_mean - self.symbols, kept),
            site_var=torch.lerp(least[:, None].to(wider), self.site_var.to(wider), kept[:, None].to(wider)) + wider,
            doubt=None if self.doubt is None else kept * self.doubt + wider.mean(1),
        )
