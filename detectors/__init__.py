"""The detectors' classes. Each module is imported when its detector is first asked for."""

from typing import TYPE_CHECKING, Any

from detectors.registry import BUILT_IN, detector_class

_NAMES = {name.title().replace("_", ""): name for name in BUILT_IN}

if TYPE_CHECKING:
    from detectors.regression.detector import Regression as Regression
    from detectors.seasonal.detector import Seasonal as Seasonal
    from detectors.series.subsequence import Subsequence as Subsequence
    from detectors.series.trend import Trend as Trend
    from detectors.stream.adaptive_ewma import AdaptiveEwma as AdaptiveEwma
    from detectors.stream.novelty import Novelty as Novelty
    from detectors.stream.spot import Spot as Spot
    from detectors.stream.xtreme import Xtreme as Xtreme
    from detectors.table.auto import Auto as Auto
    from detectors.table.cusum import Cusum as Cusum
    from detectors.table.ewma import Ewma as Ewma
    from detectors.table.iqr import Iqr as Iqr
    from detectors.table.isolation_forest import IsolationForest as IsolationForest
    from detectors.table.knn_distance import KnnDistance as KnnDistance
    from detectors.table.lof import Lof as Lof
    from detectors.table.mahalanobis import Mahalanobis as Mahalanobis
    from detectors.table.modified_z_score import ModifiedZScore as ModifiedZScore
    from detectors.table.one_class_svm import OneClassSvm as OneClassSvm
    from detectors.table.z_score import ZScore as ZScore
else:

    def __getattr__(name: str) -> Any:
        if name not in _NAMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return detector_class(_NAMES[name])


def __dir__() -> list[str]:
    return list(_NAMES)
