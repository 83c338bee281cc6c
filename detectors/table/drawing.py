"""A table model's scores beside its alarm line, and one row's contributions."""

from typing import Any

import numpy as np

from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.errors import DataError, OptionError, quoted
from anomaly_protocols.extras import require_extra
from anomaly_protocols.plot_style import ALARM_COLOUR, SERIES_COLOUR
from anomaly_protocols.printable import printable

_MOST_BARS, _LONGEST_WORDS = 8, 70


def draw(model: Any, data: Any, row: int | None) -> Any:
    require_extra("plot", "matplotlib")
    from matplotlib import pyplot

    dataset = as_dataset(data, infer_schema=False)
    scores, line = model.score_many(dataset), model.threshold()
    if np.isnan(scores).all():
        raise DataError("non_empty_known_values", "there is no row with a known value to draw")
    row = int(np.nanargmax(scores)) if row is None else row
    if not (isinstance(row, int | np.integer) and 0 <= row < len(scores)) or np.isnan(scores[row]):
        raise OptionError(
            "invalid_option", f"row must be the position of a row that has a score, not {quoted(row)}"
        )
    parts = model.explain_many(dataset, [row])[0][:_MOST_BARS]
    heights = 3, 0.6 + 0.3 * len(parts)
    figure = pyplot.figure(figsize=(10, sum(heights) + 0.8), layout="constrained")
    top, bottom = (part.subplots() for part in np.ravel(figure.subfigures(2, height_ratios=heights)))  # type: ignore[arg-type]
    for alarms, colour, label in ((False, SERIES_COLOUR, "normal"), (True, ALARM_COLOUR, "anomaly")):
        rows = np.flatnonzero((scores >= line) == alarms)
        top.plot(
            rows, scores[rows], ".", color=colour, markersize=3 + 2 * alarms, label=label, rasterized=True
        )
    top.axhline(line, color="grey", linestyle="--", linewidth=1, label="alarm line")
    top.plot(
        row,
        scores[row],
        "o",
        markerfacecolor="none",
        color="black",
        markersize=11,
        label="explained",
        clip_on=False,
    )
    top.set(xlabel="row", ylabel="score", ylim=(0, 1))
    top.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
    words = [printable(str(part)) for part in parts]
    words = [text if len(text) <= _LONGEST_WORDS else text[: _LONGEST_WORDS - 3] + "..." for text in words]
    bottom.barh(
        range(len(parts)),
        [part.share for part in parts],
        color=ALARM_COLOUR if scores[row] >= line else SERIES_COLOUR,
    )
    bottom.set_yticks(range(len(parts)), words, parse_math=False)
    bottom.set(xlabel="share of the blame", xlim=(0, 1), ylim=(len(parts) - 0.5, -0.5))
    name = dataset.take(np.array([row])).ids.tolist()[0]
    title = f"row {row}" + f" ({printable(str(name))})" * (name != row) + f" scores {scores[row]:.2f}"
    bottom.set_title(
        title + ", and resembles known anomalies" * getattr(parts[0], "resembles", False),
        loc="left",
        parse_math=False,
    )
    return figure
