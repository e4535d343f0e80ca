"""The level that the peaks of noise reach in a search over delay and Doppler."""

import functools
import math

from scipy.optimize import brentq
from scipy.special import gammaincc

_ROUGHNESS = math.pi**2 / 3  # Noise that fills its band has a slope of this variance, in units of one bin.


@functools.lru_cache(maxsize=64)
def peak_threshold(width: float, height: float, false_alarm: float, antennas: int = 1) -> float:
    """The power that noise exceeds with this probability, anywhere in `width` by `height` resolution cells.

    The power is a sum over the `antennas`, each with a mean of 1. The probability is the expected Euler characteristic
    of the excursion set of that chi-square field, which counts its peaks.
    """

    def excess(level: float) -> float:
        edges = (width + height) * math.sqrt(_ROUGHNESS * level / math.pi)
        inside = width * height * _ROUGHNESS * (level - antennas + 0.5) / math.pi
        density = math.exp((antennas - 1) * math.log(level) - level - math.lgamma(antennas))
        return float(gammaincc(antennas, level)) + density * (edges + inside) - false_alarm

    least = antennas + 0.5
    return float(brentq(excess, least, 80 + 4 * antennas)) if excess(least) > 0 else least
