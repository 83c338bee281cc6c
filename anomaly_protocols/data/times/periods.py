"""Finding the length of a series' cycle."""

import numpy as np

from anomaly_protocols.frozen import Floats

_SHORTEST = 5


def find_period(values: Floats, longest: int, least_rise: float) -> int:
    """The lag at which the autocorrelation has climbed furthest from its lowest so far; 0 if not by `least_rise`.

    >>> find_period(np.tile([0.0, 1, 5, 2, 0, 0, 1], 20), longest=50, least_rise=0.2)
    7
    """
    if longest <= _SHORTEST:
        return 0
    clipped = np.clip(values, *np.quantile(values, [0.01, 0.99]))
    if (width := np.ptp(clipped)) == 0:
        return 0
    centred = (clipped - clipped[0]) / width
    spectrum = np.fft.rfft(centred - centred.mean(), 2 * len(values))
    correlation = np.fft.irfft(spectrum.real**2 + spectrum.imag**2)[: longest + 1]
    rise = (correlation - np.maximum(np.minimum.accumulate(correlation), 0)) / correlation[0]
    lag = _SHORTEST + int(np.argmax(rise[_SHORTEST:]))
    # In noise, the largest of many correlations reaches about 4 / sqrt(n) by chance.
    return lag if rise[lag] > max(least_rise, 4.5 / len(values) ** 0.5) else 0
