"""A baseline in a few numbers an attribute, by which `audit` can later tell whether rows are still like it."""

import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from anomaly_protocols.caps import SQUARE_CAP
from anomaly_protocols.contributions import format_distinct
from anomaly_protocols.data.attributes import Attribute
from anomaly_protocols.errors import quoted
from anomaly_protocols.frozen import Floats, Frozen, Integers, require

# A long baseline is summarised from so many stretches of so many rows.
_STRETCHES, _STRETCH_ROWS = 16, 256
SAMPLED_ROWS = _STRETCHES * _STRETCH_ROWS
# No value counts as further out than this many deviations, so that a few incidents move nothing.
CLIP = 3.0
# The share at each end that is held back for the deviation, in case it is error codes.
_TAIL = 0.005
# Values this close, as a share of their size, may differ by the rounding of single precision.
_ROUNDING = 1e-6
_COMMON_CATEGORIES = 6

Share = Annotated[float, Field(ge=0, le=1)]
Size = Annotated[float, Field(ge=0, le=4 * SQUARE_CAP)]


class Mix(Frozen):
    """The commonest categories, by their positions, and the share of fresh rows that should have a new one."""

    common: tuple[Annotated[int, Field(ge=0)], ...]
    shares: tuple[Share, ...]
    new: Share

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(len(self.common) == len(self.shares), "each common category must have a share")
        return self


class Reach(Frozen):
    """A band's usual expected value, and its usual distance to each limit; null if there is none."""

    usual: float
    fall: Size | None
    rise: Size | None


class Summary(Frozen):
    """The tuples have an entry for each attribute. One that has a `reach` is described by its place in its band.

    `level` and `spread` are the mean and the mean size of the clipped distances from `centre`, in deviations.
    `memory` is how many rows are worth one independent row. `alarm_rate` is the baseline's own, for a classical limit.
    """

    period: tuple[str, str] | None
    alarm_rate: Share | None
    missing: tuple[Share, ...]
    centre: tuple[Annotated[float, Field(ge=-SQUARE_CAP, le=SQUARE_CAP)], ...]
    deviation: tuple[Size, ...]
    level: tuple[Annotated[float, Field(ge=-CLIP, le=CLIP)], ...]
    spread: tuple[Annotated[float, Field(ge=0, le=CLIP)], ...]
    memory: tuple[Annotated[float, Field(ge=1, le=2.0**63)], ...]
    mixes: dict[str, Mix] = Field(default_factory=dict, exclude_if=lambda mixes: not mixes)
    reaches: dict[str, Reach] = Field(default_factory=dict, exclude_if=lambda reaches: not reaches)

    def in_words(self, at: int, attribute: Attribute) -> Iterator[str]:
        if (mix := self.mixes.get(attribute.name)) is not None:
            common = zip(mix.common[:3], mix.shares, strict=False)
            yield ", ".join(f"{quoted(attribute.categories[code])} {share:.0%}" for code, share in common)
        elif attribute.name not in self.reaches:
            yield f"deviation {format_distinct(0.0, self.deviation[at])[1]}"
        if self.missing[at]:
            yield f"{100 * self.missing[at]:.3g}% missing"

    def check_fits(self, schema: Sequence[Attribute]) -> None:
        lengths = {len(getattr(self, name)) for name in Moments._fields}
        require(lengths == {len(schema)}, "the baseline's summary must have one entry an attribute")
        if self.mixes:
            counts = {attribute.name: len(attribute.categories) for attribute in schema}
            is_known = (code < counts.get(name, 0) for name, mix in self.mixes.items() for code in mix.common)
            require(all(is_known), "the baseline's summary names a category that is not declared")


class Moments(NamedTuple):
    missing: Floats
    centre: Floats
    deviation: Floats
    level: Floats
    spread: Floats
    memory: Floats


def sampled_rows(count: int) -> Integers:
    """Whole stretches, since it is their rows that show how much neighbours are alike."""
    if count <= SAMPLED_ROWS:
        return np.arange(count)
    starts = np.linspace(0, count - _STRETCH_ROWS, _STRETCHES).astype(np.int64)
    return (starts[:, None] + np.arange(_STRETCH_ROWS)).ravel()


def clipped(values: Any, centre: Any, deviation: Any) -> Floats:
    """Distances in deviations. Beside a constant, any other value is as far out as can be."""
    unit = np.maximum(deviation, np.maximum(_ROUNDING * np.abs(centre) * (deviation == 0), 1 / SQUARE_CAP))
    distances: Floats = np.clip((np.clip(values, -SQUARE_CAP, SQUARE_CAP) - centre) / unit, -CLIP, CLIP)
    return distances


def moments_of(columns: Floats, row_count: int) -> Moments:
    """The last axis has the sampled rows of `row_count`, in their order."""
    columns = np.clip(np.ascontiguousarray(columns), -SQUARE_CAP, SQUARE_CAP)
    ordered, is_known = np.sort(columns), columns == columns
    known = is_known.sum(axis=-1, keepdims=True)
    count, held_back = np.maximum(known, 1), np.rint(_TAIL * known).astype(np.int64)
    low, centre, high = (
        np.nan_to_num(np.take_along_axis(ordered, at, -1))
        for at in (held_back, (count - 1) // 2, count - 1 - held_back)
    )

    def mean(terms: Floats) -> Floats:
        means: Floats = np.where(is_known, terms, 0.0).sum(axis=-1, keepdims=True) / count
        return means

    # Over the range, so that no square leaves that of floats.
    span = np.where(high > low, high - low, 1.0)
    bulk = (np.clip(columns, low, high) - centre) / span
    deviation = span * np.sqrt(mean((bulk - mean(bulk)) ** 2))
    distances = clipped(columns, centre, deviation)
    level = mean(distances)
    memory = _memory(np.where(is_known, distances - level, 0.0), row_count)
    fields = 1 - known / columns.shape[-1], centre, deviation, level, mean(np.abs(distances))
    return Moments._make([*(field[..., 0] for field in fields), memory])


def _memory(centred: Floats, row_count: int) -> Floats:
    """By the method of batch means: the share of the variance that is left in the means of blocks."""
    rows = centred.shape[-1] // _STRETCHES
    if rows < 2:
        return np.ones(centred.shape[:-1])
    blocks = centred[..., : rows * _STRETCHES].reshape(*centred.shape[:-1], _STRETCHES, rows)
    between, whole = blocks.mean(axis=-1).var(axis=-1, ddof=1), centred.var(axis=-1)
    # A share near 1 means that the memory is far longer than a block.
    memory: Floats = np.clip(
        rows * between / np.maximum(whole - between, 1e-9 * whole + 1e-300), 1, row_count / 2
    )
    return memory


def _rounded(numbers: Sequence[float]) -> tuple[float, ...]:
    return tuple([float(f"{number:.4g}") for number in numbers])


def as_fields(moments: Moments) -> Iterator[dict[str, tuple[float, ...]]]:
    """For each baseline of a stack. Only the centre needs all its digits."""
    for own in zip(*(field.tolist() for field in moments), strict=True):
        yield {
            name: tuple(numbers) if name == "centre" else _rounded(numbers)
            for name, numbers in zip(Moments._fields, own, strict=True)
        }


def mix_of(codes: Floats) -> Mix:
    """Good and Turing's estimate: a new category is as likely as one that came just once."""
    counts = np.bincount(codes[codes >= 0].astype(np.int64))
    common, total = np.argsort(-counts, kind="stable")[:_COMMON_CATEGORIES], max(1, int(counts.sum()))
    new, *shares = _rounded([np.count_nonzero(counts == 1) / total, *(counts[common] / total).tolist()])
    return Mix(common=tuple(common.tolist()), shares=tuple(shares), new=new)


def places_in_band(value: Floats, expected: Floats, lower: Floats, upper: Floats) -> Floats:
    """Distances from what was expected, in reaches of the band. A limit may stop at zero, so the wider side counts."""
    with np.errstate(all="ignore"):
        reaches = [np.where(np.isfinite(each), each, 0.0) for each in (expected - lower, upper - expected)]
        places: Floats = (value - expected) / np.maximum(np.maximum(*reaches), 1 / SQUARE_CAP)
    return places


def reach_of(expected: Floats, lower: Floats, upper: Floats) -> Reach | None:
    if not (is_ready := np.isfinite(expected)).any():
        return None
    parts = np.array([expected, expected - lower, upper - expected])[:, is_ready]
    usual, fall, rise = np.sort(parts)[:, (parts.shape[1] - 1) // 2].tolist()
    sizes = (
        _rounded([abs(size)])[0] if abs(size) < SQUARE_CAP and math.isfinite(size) else None
        for size in (fall, rise)
    )
    return Reach(usual=usual, fall=next(sizes), rise=next(sizes))
