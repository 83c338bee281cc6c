"""How well scores agree with labels. A ratio of 0/0 is 0."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.errors import DataError, OptionError, quoted
from anomaly_protocols.frozen import Floats, Integers, Mask
from anomaly_protocols.scores import ALARM_LINE
from detectors.alarms.episodes import episodes
from detectors.numerics.runs import runs

# Marked rows with at most this many steps between them belong together, and an alarm may be as late.
LULL = 7
# How many steps before an incident's labels an alarm may come.
_EARLY = 2
# A false alarm that goes on pages again after this many steps.
_STEPS_A_PAGE = 10


def _ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole else 0.0


def _harmonic_mean(precision: float, recall: float) -> float:
    return _ratio(2 * precision * recall, precision + recall)


@dataclass
class RunningMetrics:
    """Counts of right and wrong verdicts, by row, which grow as `update` is given more.

    Attributes:
        true_positives: The anomalies that alarmed.
        false_positives: The normal rows that alarmed.
        false_negatives: The anomalies that did not.
        true_negatives: The normal rows that did not.

    >>> import hornwatch as hw
    >>> running = hw.RunningMetrics()
    >>> running.update([True, True, False], [True, False, False])
    >>> print(running)
    precision 1.000, recall 0.500, F1 0.667
    """

    true_positives: int = 0
    false_positives: int = 0
    false_negatives: int = 0
    true_negatives: int = 0

    def update(self, labels: Any, alarms: Any) -> None:
        """Count one true label and verdict, or an array of each."""
        truth, alarmed = checked_pair(np.atleast_1d(labels), np.atleast_1d(alarms))
        counts = np.bincount(2 * truth + (alarmed > 0), minlength=4).tolist()
        self.true_negatives += counts[0]
        self.false_positives += counts[1]
        self.false_negatives += counts[2]
        self.true_positives += counts[3]

    @property
    def precision(self) -> float:
        return _ratio(self.true_positives, self.true_positives + self.false_positives)

    @property
    def recall(self) -> float:
        return _ratio(self.true_positives, self.true_positives + self.false_negatives)

    @property
    def f1(self) -> float:
        return _harmonic_mean(self.precision, self.recall)

    @property
    def false_alarm_rate(self) -> float:
        return _ratio(self.false_positives, self.false_positives + self.true_negatives)

    def __str__(self) -> str:
        return f"precision {self.precision:.3f}, recall {self.recall:.3f}, F1 {self.f1:.3f}"


@dataclass(frozen=True)
class Metrics:
    """How well scores and their alarms match the true labels.

    Attributes:
        precision: The share of the alarms that are anomalies, by row.
        recall: The share of the anomalies that alarm, by row.
        f1: The harmonic mean of those two.
        event_precision: The share of the runs of alarms that touch an anomaly.
        event_recall: The share of the runs of anomalies that hold an alarm.
        event_f1: The harmonic mean of those two.
        false_alarm_rate: The share of the normal rows that alarm.
        roc_auc: The area under the ROC curve; NaN unless both classes occur.
        average_precision: The precision, averaged over all thresholds.
        incident_f1: The F1 of incidents caught and false pages, as a person on call would count them.
            `evaluate` gives NaN for rows that have no order.
        precision_at_k: The share of anomalies among the k highest scores. By default, k is the number of anomalies.

    >>> import hornwatch as hw
    >>> hw.evaluate_scores([0, 1, 1, 0], [0.1, 0.9, 0.2, 0.3]).recall
    0.5
    """

    precision: float
    recall: float
    f1: float
    event_precision: float
    event_recall: float
    event_f1: float
    false_alarm_rate: float
    roc_auc: float
    average_precision: float
    incident_f1: float = math.nan
    precision_at_k: float = math.nan


def evaluate_scores(
    labels: Any, scores: Any, anomaly_threshold: float = ALARM_LINE, k: int | None = None
) -> Metrics:
    """Measure scores from any source against the true labels.

    Args:
        labels: True or 1 for each anomalous row, and false or 0 for each normal one.
        scores: A score for each row. NaN is no alarm.
        anomaly_threshold: The score from which a row is an alarm.
        k: How many rows an analyst reviews, for `precision_at_k`.

    >>> import hornwatch as hw
    >>> hw.evaluate_scores([0, 1, 1, 0], [0.1, 0.9, 0.2, 0.3]).roc_auc
    0.75
    """
    truth, ranked = checked_pair(labels, scores)
    return measured(truth, ranked, ranked >= anomaly_threshold, k)


def measured(
    truth: Mask, ranked: Floats, alarms: Mask, k: int | None, groups: Collection[Integers] = ()
) -> Metrics:
    """Events and incidents are counted within each of the `groups` of rows, if there are any."""
    areas, in_queue = _curve_areas(truth, ranked), _precision_at(k, truth, ranked)
    points = RunningMetrics()
    points.update(truth, alarms)
    if groups:
        # Enough calm rows between two keys that nothing of one reaches the other.
        calm = np.zeros(LULL + _EARLY + 1, dtype=bool)
        truth, alarms = (
            np.concatenate([part for rows in groups for part in (each[rows], calm)])
            for each in (truth, alarms)
        )
    event_precision, event_recall = (
        _share_of_runs_touched(alarms, truth),
        _share_of_runs_touched(truth, alarms),
    )
    return Metrics(
        points.precision,
        points.recall,
        points.f1,
        event_precision,
        event_recall,
        _harmonic_mean(event_precision, event_recall),
        points.false_alarm_rate,
        *areas,
        incident_counts(truth, alarms).f1,
        in_queue,
    )


def checked_pair(labels: Any, scores: Any) -> tuple[Mask, Floats]:
    """Labels as booleans, and scores with NaN ranked below everything."""
    try:
        truth, ranked = np.asarray(labels, dtype=np.float64), np.asarray(scores, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise DataError("type_number", f"labels must be 0 or 1, and scores numbers: {error}") from None
    if truth.ndim != 1 or truth.shape != ranked.shape or not np.isin(truth, (0, 1)).all():
        raise DataError("invalid_dataset", f"expected one label of 0 or 1 for each of {ranked.size:,} scores")
    return truth == 1, np.nan_to_num(ranked, nan=-math.inf)


class IncidentCounts(NamedTuple):
    """To pool several series, add their counts."""

    incidents: int
    caught: int
    false_pages: int

    @property
    def f1(self) -> float:
        return _ratio(2 * self.caught, sum(self))


def incident_counts(labels: Any, alarms: Any) -> IncidentCounts:
    """Alarms as the person on call meets them: which incidents were caught, and how often the pager rang in vain.

    >>> incident_counts([0] * 20 + [1, 1, 0, 1] + [0] * 6, [1] + [0] * 24 + [1] + [0] * 4)
    IncidentCounts(incidents=1, caught=1, false_pages=1)
    """
    truth, ranked = checked_pair(labels, alarms)
    starts, stops = episodes(truth, LULL)
    opens, closes = np.maximum(starts - _EARLY, 0), np.minimum(stops + LULL, len(truth))
    alarmed, size = ranked > 0, len(truth) + 1
    before = np.concatenate([[0], np.cumsum(alarmed)])
    open_windows = np.cumsum(np.bincount(opens, minlength=size) - np.bincount(closes, minlength=size))[:-1]
    first, beyond = episodes(alarmed & (open_windows == 0), LULL)
    pages = np.ceil((beyond - first) / _STEPS_A_PAGE).sum()
    return IncidentCounts(len(starts), int(np.count_nonzero(before[closes] > before[opens])), int(pages))


def _share_of_runs_touched(mask: Mask, other: Mask) -> float:
    starts, stops = runs(mask)
    before = np.concatenate([[0], np.cumsum(other)])
    return _ratio(int(np.count_nonzero(before[stops] > before[starts])), len(starts))


def _precision_at(k: int | None, truth: Mask, scores: Floats) -> float:
    """Rows that tie for the last places share them, so the rows' order does not count."""
    if k is not None and (not isinstance(k, Integral) or k < 1):
        raise OptionError("invalid_option", f"k must be a count of rows from 1, not {quoted(k)}")
    if not (count := min(int(truth.sum()) if k is None else int(k), len(truth))):
        return 0.0
    last = np.partition(scores, -count)[-count]
    above = scores > last
    return float(truth[above].sum() + (count - above.sum()) * truth[scores == last].mean()) / count


def _curve_areas(truth: Mask, scores: Floats) -> tuple[float, float]:
    """ROC-AUC and average precision; tied scores form one step."""
    _, level = np.unique(-scores, return_inverse=True)
    hits, totals = np.bincount(level, weights=truth), np.bincount(level)
    misses, found = totals - hits, np.cumsum(hits)
    pairs = hits.sum() * misses.sum()
    roc_auc = float(misses @ (found - hits / 2) / pairs) if pairs else math.nan
    return roc_auc, _ratio(float(hits @ (found / np.cumsum(totals))), hits.sum())
