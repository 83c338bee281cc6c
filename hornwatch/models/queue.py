"""A queue to review: the rows with the highest scores, of however many pass by."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from anomaly_protocols.banded.wording import explanation
from anomaly_protocols.contributions import in_words
from anomaly_protocols.errors import OptionError, quoted
from anomaly_protocols.frozen import Floats, Integers
from anomaly_protocols.stream import plain_reason
from anomaly_protocols.verdicts import Explained
from hornwatch.models.running import Run


def checked_top(top: object) -> int:
    if not isinstance(top, Integral) or isinstance(top, bool) or int(top) < 1:
        raise OptionError("invalid_option", f"top must be a count of rows from 1, not {quoted(top)}")
    return int(top)


def highest(scores: Floats, top: int, above: float = -1.0) -> Integers:
    """The positions of at most so many scores that pass `above`, highest first. Of ties, the earlier first."""
    rows = np.flatnonzero(scores > above)
    if len(rows) > top:
        rows = rows[scores[rows] >= np.partition(scores[rows], -top)[-top]]
    return rows[np.argsort(-scores[rows], kind="stable")[:top]]


def reasons_for(run: Run, data: Any, judged: Explained, rows: Sequence[int]) -> list[str]:
    """Whether or not the rows alarm, since an analyst will look at each."""
    if not judged.attributes:
        return list(map(in_words, run.model.explain_many(data, rows)))
    if not run.model.options.has_bands:
        return [plain_reason(judged, row) for row in rows]
    nothing = [""] * len(judged.attributes)
    return [
        judged.reasons.get(row) or in_words(explanation(judged.attributes, judged.verdicts, row, nothing))
        for row in rows
    ]
