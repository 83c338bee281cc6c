"""The validated Gaussian against a fit of each fold from its definition."""

import numpy as np
import pytest

from anomaly_protocols.splitter import Splitter
from detectors.table.gaussian import LEAST_VARIANCE, validated_gaussian

ROWS, WIDTH = 200, 12


def squared_distances(rows, judges, shrinkage):
    covariance = (1 - shrinkage) * np.cov(judges.T, bias=True) + shrinkage * np.eye(WIDTH)
    offsets = rows - judges.mean(axis=0)
    return (offsets * np.linalg.solve(covariance, offsets.T).T).sum(axis=1), np.linalg.slogdet(covariance)[1]


@pytest.mark.parametrize(
    ("splitter", "wanted"),
    [
        (Splitter.of_lone_rows(ROWS), ROWS),
        (Splitter(np.arange(ROWS) // 4, in_time=True), ROWS),
        (Splitter(np.arange(ROWS) // 4, in_time=True), 90),
    ],
    ids=["shuffled", "blocks", "thinned blocks"],
)
def test_each_fold_is_judged_by_the_gaussian_of_its_judges(splitter, wanted):
    random, folds = np.random.default_rng(0), splitter.folds(wanted)
    rows = random.normal(size=(ROWS, 3)) @ random.normal(size=(3, WIDTH))
    rows += random.normal(1, 0.3, rows.shape)

    def cost(shrinkage):
        fits = (squared_distances(rows[held_out], rows[judges], shrinkage) for judges, held_out in folds)
        return sum((WIDTH * np.log(squares) + log_volume).sum() for squares, log_volume in fits)

    shrinkage, due = min(np.geomspace(LEAST_VARIANCE, 1, 13), key=cost), np.full(ROWS, np.nan)
    for judges, held_out in folds:
        due[held_out] = squared_distances(rows[held_out], rows[judges], shrinkage)[0]
    gaussian, distances = validated_gaussian(rows, rows, folds)
    np.testing.assert_allclose(WIDTH * distances**2, due, rtol=1e-10)
    np.testing.assert_allclose(
        WIDTH * gaussian.distances(rows, rows) ** 2, squared_distances(rows, rows, shrinkage)[0], rtol=1e-10
    )
