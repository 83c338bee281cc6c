"""Choosing a target's scale and inputs, by their errors on rows that a fit did not see."""

from collections.abc import Sequence

import numpy as np

from anomaly_protocols.frozen import Floats
from anomaly_protocols.splitter import Fold
from detectors.numerics.scales import Scale
from detectors.regression.calendar import PARTS, TIME_OF_YEAR
from detectors.regression.forecast import Candidate, Forecast, commonest
from detectors.regression.trees import ROUGH

# An input stays if the error is larger by this share without it, and by so many standard errors over the folds,
# which chance gives one time in ten.
_GAIN, _STANDARD_ERRORS = 0.02, 1.53
# In the loss, an error counts as no larger than this quantile of them, so that a few wild ones decide nothing.
_TAMEST = 0.99
# Each further input costs a round of fits, so only so many of the likeliest are tried.
_MOST_INPUTS = 12


class Trial:
    """Rough fits of some inputs, one a fold."""

    def __init__(self, inputs: Sequence[Candidate], target: Floats, folds: Sequence[Fold]) -> None:
        self.inputs, self._target, self._folds = list(inputs), target, folds
        self._fits = [Forecast.fit(inputs, target, fold.judges, ROUGH) for fold in folds]
        self.errors = self._errors()
        self._largest = np.quantile(np.concatenate(self.errors), _TAMEST)
        self.losses = self._losses(self.errors)

    def _losses(self, errors: Sequence[Floats]) -> Floats:
        """Each fold's root mean square, since it is the larger errors that set a band's width."""
        return np.sqrt([np.mean(np.square(np.minimum(each, self._largest))) for each in errors])

    def _errors(self, shuffled: int | None = None) -> list[Floats]:
        errors = []
        for fit, fold in zip(self._fits, self._folds, strict=True):
            features = fit.features(self.inputs, fold.held_out)
            if shuffled is not None:
                others = np.random.default_rng(0).choice(fold.judges, len(features))
                features[:, shuffled] = fit.features(self.inputs, others)[:, shuffled]
            errors.append(np.abs(self._target[fold.held_out] - fit.predict(features)))
        return errors

    def reliance(self) -> Floats:
        """For each input, by what share the error grows when it is another row's."""
        losses = [self._losses(self._errors(at)).mean() for at in range(len(self.inputs))]
        return np.asarray(np.array(losses) / max(self.losses.mean(), 1e-300) - 1)

    def of(self, inputs: Sequence[Candidate]) -> "Trial":
        return Trial(inputs, self._target, self._folds)

    def beats(self, other: "Trial", standard_errors: float = _STANDARD_ERRORS) -> bool:
        gains = other.losses - self.losses
        doubt = standard_errors * gains.std() / np.sqrt(max(1, len(gains) - 1))
        return bool(gains.mean() > max(_GAIN * self.losses.mean(), doubt))


def choose(
    candidates: Sequence[Candidate], values: Floats, scales: Sequence[Scale], folds: Sequence[Fold]
) -> tuple[Scale, list[Candidate]]:
    """The inputs come with the one that matters most first."""
    yearly = [
        each for each in candidates if each.kind == "calendar" and each.name == list(PARTS)[TIME_OF_YEAR]
    ]
    candidates = [each for each in candidates if all(each is not other for other in yearly)]
    held_out = values[np.concatenate([fold.held_out for fold in folds])]
    trials = [(scale, Trial(candidates, scale.apply(values), folds)) for scale in scales]
    scale, trial = max(trials, key=lambda each: _log_likelihood(each[0], each[1], held_out))
    reliance = trial.reliance()
    likely = [
        candidates[at] for at in np.argsort(-reliance, kind="stable")[:_MOST_INPUTS] if reliance[at] > _GAIN
    ]
    trial = trial.of(likely)
    for doubted in reversed(likely):
        without = trial.of([each for each in trial.inputs if each is not doubted])
        trial = trial if trial.beats(without) else without
    # In a single year, each block has seasons that the others lack, so their gains cannot be expected to agree.
    if yearly and (with_year := trial.of([*trial.inputs, *yearly])).beats(trial, 0.0):
        trial = with_year
    return scale, trial.inputs


def _log_likelihood(scale: Scale, trial: Trial, values: Floats) -> float:
    """For each row, under Laplace's law."""
    is_moving = values != commonest(values)
    rows = is_moving if is_moving.any() else slice(None)
    errors, values = np.concatenate(trial.errors)[rows], values[rows]
    size = np.minimum(errors, np.quantile(errors, _TAMEST)).mean()
    return float(scale.log_slope(values).mean() - np.log(max(size, 1e-300)))
