"""The columns that scoring adds to a file or a Spark frame."""

from collections.abc import Collection, Iterable

from anomaly_protocols.errors import DataError, listing

SCORE = "anomaly_score"
PREDICTION = "prediction"
REASON = "reason"


def band_column_name(part: str, attribute: str, *, is_alone: bool) -> str:
    return part if is_alone else f"{attribute}_{part}"


def check_free(added: Iterable[str], present: Collection[str], owner: str) -> None:
    if taken := [name for name in added if name in present]:
        raise DataError("duplicate_attribute", f"{owner} already has the column {listing(taken)}; rename it")
