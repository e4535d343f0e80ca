"""Which frames a step of a gain control has hit."""

import numpy as np

_LEAST_STEP = 0.55  # The logarithm of the power has to step by this much, which is 2.4 dB.
_OVER_USUAL = 5.0  # The step also has to be this many times the usual change between frames, so that fading is no step.
_MARGIN = 3  # Samples by which a step may be misplaced.


def hit_by_steps(rows: np.ndarray, profile: np.ndarray) -> np.ndarray:
    """A mask [F] over frames `rows` [F, length] in a row, whose samples are sent with the mean powers `profile`."""
    hit = np.zeros(len(rows), bool)
    length = rows.shape[1]
    power = np.nan_to_num(abs(rows) ** 2, posinf=0) + 1e-300
    levels = np.log(power.mean(1))
    if len(rows) < 5:
        return hit
    least = max(_LEAST_STEP, _OVER_USUAL * float(np.median(abs(np.diff(levels)))))
    for middle in 1 + np.flatnonzero(abs(levels[2:] - levels[:-2]) > least):
        total = np.cumsum(power[middle - 1 : middle + 2] / profile)
        sizes = np.arange(1, len(total))
        after = np.maximum(total[-1] - total[:-1], 1e-300)
        cost = sizes * np.log(total[:-1] / sizes) + sizes[::-1] * np.log(after / sizes[::-1])
        step = (middle - 1) * length + length // 2 + int(cost[length // 2 : -length // 2].argmin())
        hit[[(step - _MARGIN) // length, (step + _MARGIN) // length]] = True
    return hit
