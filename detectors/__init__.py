"""The detectors. Importing a detector's module registers it, so the lines below are the registry."""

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
