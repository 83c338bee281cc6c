"""From a target and its candidate inputs to its relation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from anomaly_protocols.frozen import Floats, Integers
from anomaly_protocols.splitter import BLOCKS, Fold, Splitter
from detectors.numerics.scales import candidate_scales, is_never_negative
from detectors.regression.forecast import BULK, Candidate, Forecast, commonest
from detectors.regression.selection import choose
from detectors.regression.state import Input, Relation
from detectors.regression.trees import FULL, ROUGH, laid_out, threads_for
from detectors.regression.widths import ROWS_A_STRETCH, Widths

# The band's width is learned from at most so many rows.
_HELD_OUT_ROWS = 200_000
# Places on the scale that agree to this many decimals are the same.
_TIE_DECIMALS = 6


def fit_relation(
    name: str,
    values: Floats,
    candidates: Sequence[Candidate],
    splitter: Splitter,
    rate: float,
    signs: Sequence[int],
) -> Relation:
    """`values` are known and finite. `rate` of the normal rows may alarm, on the sides with these `signs`."""
    ordered = np.sort(values)
    with threads_for(len(values)):
        scale, inputs = choose(candidates, values, candidate_scales(ordered), _folds(splitter, ROUGH.rows))
        target, folds = scale.apply(values), _folds(splitter, _HELD_OUT_ROWS)
        rows, expected, is_sure = _held_out(inputs, target, folds)
        errors = np.round(target[rows] - expected, _TIE_DECIMALS)
        sure = is_sure | (2 * is_sure.sum() < len(rows))
        moving = sure & (np.round(expected - commonest(target), _TIE_DECIMALS) != 0)
        sure = moving if moving.sum() >= ROWS_A_STRETCH else sure
        widths = Widths.learn(expected[sure], errors[sure], rate, signs, _is_listed(ordered))
        # A median shrugs off a few faults, but a run of them would pull it along.
        calm = np.delete(np.arange(len(values)), rows[widths.are_faults(expected, errors) & is_sure])
        forecast = Forecast.fit(inputs, target, calm, FULL)
        described = tuple(_described(forecast, inputs, at, calm, rate / 2) for at in range(len(inputs)))
    start, trees = laid_out(forecast.booster)
    return Relation(
        target=name,
        **scale._asdict(),
        never_negative=is_never_negative(ordered),
        inputs=described,
        base=forecast.median + start,
        trees=trees,
        **widths._asdict(),
    )


def _is_listed(ordered: Floats) -> bool:
    """Whether, apart from the commonest value, which a stop may have, nearly all rows share theirs with another."""
    counts = np.sort(np.unique(ordered, return_counts=True)[1])[:-1]
    return bool(np.count_nonzero(counts == 1) < (1 - BULK) * counts.sum())


def _folds(splitter: Splitter, wanted: int) -> list[Fold]:
    """The splitter's. Each costs a fit, so shuffled ones are joined until they are as few as blocks."""
    folds = splitter.folds(wanted)
    if splitter.in_time or len(folds) <= BLOCKS:
        return folds
    joined = (np.sort(np.concatenate([fold.held_out for fold in folds[at::BLOCKS]])) for at in range(BLOCKS))
    return [Fold(np.delete(np.arange(len(splitter.parts)), rows), rows) for rows in joined]


def _held_out(
    inputs: Sequence[Candidate], target: Floats, folds: Sequence[Fold]
) -> tuple[Integers, Floats, Any]:
    """The rows in order, what the others lead one to expect of each, and whether they had seen inputs like its own."""
    parts = []
    for judges, held_out in folds:
        forecast = Forecast.fit(inputs, target, judges, FULL)
        features = forecast.features(inputs, held_out)
        seen = forecast.features(inputs, judges)
        is_sure = (features >= np.fmin.reduce(seen)) & (features <= np.fmax.reduce(seen))
        parts.append((held_out, forecast.predict(features), is_sure.all(axis=1)))
    rows, expected, is_sure = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(rows)
    return rows[order], expected[order], is_sure[order]


def _described(
    forecast: Forecast, inputs: Sequence[Candidate], at: int, rows: Integers, rate: float
) -> Input:
    """Its doubt is how far the expected value would be off if it were not known."""
    own, features = inputs[at], forecast.features(inputs, rows[:: len(rows) // ROUGH.rows + 1])
    known = forecast.predict(features)
    features[:, at] = np.nan
    below, above = np.quantile(known - forecast.predict(features), [rate, 1 - rate]).tolist()
    is_number = own.kind == "number"
    return Input.model_validate(
        {
            "name": own.name,
            "kind": own.kind,
            "low": float(np.nanmin(own.values)) if is_number else 0.0,
            "high": float(np.nanmax(own.values)) if is_number else 0.0,
            "effects": forecast.effects[at],
            "doubt_below": max(-below, 0.0),
            "doubt_above": max(above, 0.0),
        }
    )
