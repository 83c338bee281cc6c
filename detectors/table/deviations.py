"""How the per-attribute detectors combine a row's deviations into one statistic."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from anomaly_protocols.frozen import Floats
from anomaly_protocols.options import Search
from detectors.numerics.kernels import Kernel
from detectors.table.base import TableDetector

# Enough for long vector loops, and so few that memory is read ahead while the rows are summed.
_CELLS_A_TILE = 128


class PerAttributeDetector(TableDetector):
    """A detector that measures each attribute's deviation on its own."""

    score_mode: Annotated[Literal["root_mean_square", "any_feature_extreme"], Search()] = Field(
        default="root_mean_square", description="Average the attributes' deviations, or take the largest."
    )

    @property
    def takes_largest(self) -> bool:
        return self.score_mode == "any_feature_extreme"

    def combine_z(self, values: Floats, center: Floats, scale: Floats) -> Floats:
        """The statistic of z = (x - center) / scale, over each row's known values."""
        raw = np.empty(len(values))
        kernel = _largest_z if self.takes_largest else _root_mean_square_z
        kernel.sized(len(values), values.size)(values, center, scale, raw)
        return raw


def squared_weights(deviations: Floats) -> Floats:
    """Weights in proportion to the squares, which may themselves be out of range."""
    sizes = np.nan_to_num(np.abs(deviations))
    weights: Floats = np.square(sizes / (sizes.max() or 1.0))
    return weights


def standardise(values: Floats, row: int, center: Floats, scale: Floats, z: Floats) -> None:
    """Fill z for one row. On their own, apart from a running total, the divisions are vectorised."""
    for column in range(len(z)):
        z[column] = (values[row, column] - center[column]) / scale[column]


def _sum_squares(values: Floats, center: Floats, scale: Floats, tile: int, totals: Floats) -> None:
    """`tile` rows at a time are taken as one run of cells, so that narrow rows fill the vector registers too."""
    width = values.shape[1]
    centers, scales, squares = np.empty(tile * width), np.empty(tile * width), np.empty(tile * width)
    for at in range(tile * width):
        centers[at], scales[at] = center[at % width], scale[at % width]
    all_cells, by_row = values.ravel(), squares.reshape(tile, width)
    for start in range(0, len(values), tile):
        cells, sums = all_cells[start * width : (start + tile) * width], totals[start : start + tile]
        for at in range(len(cells)):
            z = (cells[at] - centers[at]) / scales[at]
            squares[at] = z * z
        for row in range(len(sums)):
            total = 0.0
            for column in range(width):
                total += by_row[row, column]
            sums[row] = total


@Kernel
def _root_mean_square_z(values: Floats, center: Floats, scale: Floats, raw: Floats) -> None:
    width = values.shape[1]
    tile = max(1, _CELLS_A_TILE // width)
    is_batch = len(values) > tile
    if is_batch:
        _sum_squares(values, center, scale, tile, raw)
        for row in range(len(raw)):
            raw[row] = math.sqrt(raw[row] / width)
    z = np.empty(width)
    for row in range(len(raw)):
        # In a batch, only rows with gaps pay for the test of each value.
        if not is_batch or math.isnan(raw[row]):
            standardise(values, row, center, scale, z)
            total, known = 0.0, 0
            for column in range(width):
                if not math.isnan(z[column]):
                    total += z[column] * z[column]
                    known += 1
            raw[row] = math.sqrt(total / max(known, 1))


@_root_mean_square_z.in_numpy(advantage=100)
def _root_mean_square_z_at_once(values: Floats, center: Floats, scale: Floats, raw: Floats) -> None:
    total, known = np.zeros(len(values)), np.full(len(values), values.shape[1])
    # Numpy's own sum adds in another order.
    for column, middle, unit in zip(values.T, center, scale, strict=True):
        squares = np.square((column - middle) / unit)
        if (missing := np.isnan(squares)).any():
            squares[missing] = 0.0
            known -= missing
        total += squares
    np.sqrt(total / np.maximum(known, 1), out=raw)


@Kernel
def _largest_z(values: Floats, center: Floats, scale: Floats, raw: Floats) -> None:
    z = np.empty(values.shape[1])
    for row in range(len(values)):
        standardise(values, row, center, scale, z)
        largest = 0.0
        for column in range(len(z)):
            largest = max(largest, abs(z[column]))  # A NaN in second place is skipped.
        raw[row] = largest


@_largest_z.in_numpy(advantage=100)
def _largest_z_at_once(values: Floats, center: Floats, scale: Floats, raw: Floats) -> None:
    np.fmax.reduce(np.abs((values - center) / scale), axis=1, initial=0.0, out=raw)
