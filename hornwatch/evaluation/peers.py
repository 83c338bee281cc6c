"""An estimator of scikit-learn or PyOD, run on the same rows as our detectors."""

from copy import deepcopy
from typing import Any

import numpy as np

from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.errors import DataError
from anomaly_protocols.frozen import Floats, Mask
from anomaly_protocols.options import Options

# Rarer categories share no column with these, and get none of their own.
_MOST_INDICATORS = 32


def is_peer(contender: object) -> bool:
    return (
        not isinstance(contender, Options | type)
        and hasattr(contender, "fit")
        and hasattr(contender, "predict")
    )


def peer_verdicts(peer: Any, train: Dataset, known: Mask, test: Dataset) -> tuple[Floats, Mask]:
    """Its scores, higher for odder rows, and its own alarms. A copy learns, and only a classifier sees anomalies."""
    from sklearn.base import is_classifier

    rows, later = _numbers(train, train), _numbers(train, test)
    kinds = [kind.__module__.partition(".")[0] + "." + kind.__name__ for kind in type(peer).__mro__]
    is_pyod = "pyod.BaseDetector" in kinds
    try:
        peer = deepcopy(peer)
        if "pyod.XGBOD" in kinds or (
            not is_pyod and hasattr(peer, "__sklearn_tags__") and is_classifier(peer)
        ):
            peer.fit(rows, known.astype(np.int64))
            has_chances = hasattr(peer, "predict_proba") and not is_pyod
            scores = peer.predict_proba(later)[:, 1] if has_chances else peer.decision_function(later)
            return np.asarray(scores, dtype=np.float64), np.asarray(peer.predict(later)) == 1
        peer.fit(rows[~known])
        # PyOD's outlier is 1 and scores high; scikit-learn's is -1 and scores low.
        sign = 1 if is_pyod else -1
        return sign * np.asarray(peer.decision_function(later), dtype=np.float64), np.asarray(
            peer.predict(later)
        ) == sign
    except Exception as error:  # Another library may raise anything.
        raise DataError(
            "failed_peer", f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
        ) from error


def _numbers(train: Dataset, dataset: Dataset) -> Floats:
    """Numbers as they are, and a column for each common category."""
    schema = [attribute for attribute in train.schema if attribute.has_weight]
    seen, columns = train.table.encode(schema), []
    for attribute, own, values in zip(schema, seen.T, dataset.table.encode(schema).T, strict=True):
        if attribute.is_continuous:
            columns.append(values)
        else:
            common = np.argsort(-np.bincount(own[own >= 0].astype(np.int64)), kind="stable")[
                :_MOST_INDICATORS
            ]
            columns += [values == code for code in common]
    return np.column_stack(columns).astype(np.float64)
