"""The generalised Pareto tail: survival (1 + γy/σ)^(-1/γ) for an excess y over a threshold.

With θ = γ/σ, the likelihood is highest at γ(θ) = mean ln(1 + θy), which leaves one unknown (Grimshaw, 1993). The fit
scans θ for every local maximum and takes the most likely, with the exponential tail (γ = 0) as a candidate.
"""

import math

import numpy as np

from anomaly_protocols.frozen import Floats
from detectors.numerics.kernels import Kernel

# θ is in units of the largest excess. Nearer to 0 than this, a tail is exponential.
_SMALLEST_THETA = 1e-6
_LARGEST_THETA = 1e12
_TOLERANCE = 1e-9
# Few excesses can give a likelihood with maxima close together, and are cheap to scan finely.
_FEW_EXCESSES = 128


def fit_tail(excesses: Floats, gamma_min: float = 0.0) -> tuple[float, float]:
    """The most likely (γ, σ) for positive excesses, with γ = 0 or γ > `gamma_min`, which is in [-1, 0].

    >>> fit_tail(np.array([1.0, 2.0, 3.0]))
    (0.0, 2.0)
    """
    gamma, sigma = _fit.sized(1, 20 * len(excesses))(np.array(excesses, dtype=np.float64), gamma_min)
    return float(gamma), float(sigma)


def tail_distance(gamma: float, sigma: float, share: float) -> float:
    """The excess that this share of all excesses passes; never negative."""
    growth = -math.log(share) if share > 0 else math.inf
    if gamma != 0:
        growth = math.expm1(min(gamma * growth, 700.0)) / gamma
    return max(0.0, sigma * growth)


def _profile(y: Floats, theta: float, terms: Floats, shares: Floats) -> tuple[float, float]:
    """γ(θ), and a number with the sign of the likelihood's slope that stays away from 0 near θ = 0."""
    count = len(y)
    for at in range(count):
        terms[at] = theta * y[at]
        shares[at] = terms[at] / (1.0 + terms[at])
    # ln(1 + a) + ln(1 + b) = ln(1 + a + b + ab): four vectorised folds save 15 of every 16 logarithms.
    for _ in range(4 if theta > 0 else 0):
        folded = count // 2
        count -= folded
        for at in range(folded):
            other = np.uintp(count + at)
            terms[at] += terms[other] + terms[at] * terms[other]
            shares[at] += shares[other]
    gamma, share = 0.0, 0.0
    for at in range(count):
        gamma += math.log1p(terms[at])
        share += shares[at]
    gamma, share = gamma / len(y), share / len(y)
    return gamma, (gamma - share - gamma * share) / (gamma * share)


def _refine(
    y: Floats, low: float, rise: float, high: float, fall: float, terms: Floats, shares: Floats
) -> tuple[float, float]:
    """The (θ, γ) between a rising and a falling slope, by the Anderson-Björck secant method."""
    kept, kept_slope, theta, slope, gamma = low, rise, high, fall, 0.0
    for _ in range(100):
        step = slope * (theta - kept) / (slope - kept_slope)
        if abs(theta - step) < _SMALLEST_THETA:
            return 0.0, 0.0
        gamma, new_slope = _profile(y, theta - step, terms, shares)
        if new_slope * slope < 0:
            kept, kept_slope = theta, slope
        elif new_slope != 0:
            shrink = 1.0 - new_slope / slope
            kept_slope *= shrink if shrink > 0 else 0.5
        theta, slope = theta - step, new_slope
        if slope == 0 or abs(step) <= _TOLERANCE * min(abs(theta), 1.0 + theta):
            break
    return theta, gamma


def most_likely_tail(excesses: Floats, gamma_min: float) -> tuple[float, float]:
    """`fit_tail`, for use inside a kernel."""
    count, largest = len(excesses), 0.0
    for at in range(count):
        largest = max(largest, excesses[at])
    y, terms, shares = excesses / largest, np.empty(count), np.empty(count)
    mean, mean_square, mean_inverse = 0.0, 0.0, 0.0
    for at in range(count):
        mean += y[at]
        mean_square += y[at] * y[at]
        mean_inverse += 1.0 / y[at]
    mean, mean_square, mean_inverse = mean / count, mean_square / count, mean_inverse / count
    best_gamma, best_sigma, best_cost = 0.0, mean, math.log(mean)
    growth = 1.2 if count < _FEW_EXCESSES else 3.0
    # θ rises through -1 / (1 + odds) if bounded tails are allowed, then through 0, then geometrically.
    odds = 1 / _LARGEST_THETA if gamma_min < 0 else math.inf
    previous, rise = -1.0, 0.0
    while previous < _LARGEST_THETA:
        if odds < 100:
            theta, odds = -1.0 / (1.0 + odds), odds * 1.2
        else:
            theta = 0.0 if previous < 0 else max(previous * growth, (growth - 1) / (16 * mean))
        slope = mean_square / (2 * mean * mean) - 1 if theta == 0 else _profile(y, theta, terms, shares)[1]
        if rise > 0 >= slope:
            root, gamma = _refine(y, previous, rise, theta, slope, terms, shares)
            if root != 0 and gamma > gamma_min and math.log(gamma / root) + gamma < best_cost:
                best_gamma, best_sigma, best_cost = gamma, gamma / root, math.log(gamma / root) + gamma
        # Beyond this bound the likelihood only falls.
        if theta > 0 and theta > mean_inverse * (1 + math.log1p(theta * mean)):
            break
        previous, rise = theta, slope
    return best_gamma, best_sigma * largest


_fit = Kernel(most_likely_tail)
