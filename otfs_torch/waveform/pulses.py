"""Pulses of unit energy, by their squared spectrum P(f). f is in cycles a sample, or in frames for a Doppler pulse."""

import math

import numpy as np

PULSES = ("sinc", "rrc", "gaussian", "gaussian_sinc")
_GAUSSIAN = 1.584  # (2a / pi)^(1/4) exp(-a x^2)
_TAPER, _TAPER_GAIN = 0.044, 1.0278  # gain sinc(x) exp(-a x^2), from arXiv 2502.03904


def pulse_power(pulse: str, rolloff: float, where: np.ndarray) -> np.ndarray:
    """P at `where`, counted from the middle of the band or frame."""
    if pulse == "gaussian":
        return np.asarray(math.sqrt(2 * math.pi / _GAUSSIAN) * np.exp(-2 * math.pi**2 * where**2 / _GAUSSIAN))
    if pulse == "gaussian_sinc":
        from scipy.special import erf

        upper, lower = (erf(math.pi * (where + edge) / math.sqrt(_TAPER)) for edge in (0.5, -0.5))
        return np.asarray((_TAPER_GAIN * (upper - lower) / 2) ** 2)
    width = rolloff if pulse == "rrc" else 0.0
    return np.asarray((1 - np.sin(np.pi * np.clip((abs(where) - 0.5) / max(width, 1e-9), -0.5, 0.5))) / 2)


def pulse_excess(pulse: str, rolloff: float) -> float:
    """How far past 1/2 the spectrum reaches, down to about -50 dB."""
    return {"sinc": 0.0, "rrc": rolloff / 2, "gaussian": 0.5, "gaussian_sinc": 0.15}[pulse]
