"""Sentences on the rows that a sum or a count lacks, which a fit does not see unless they are filled."""

from collections.abc import Iterator

import numpy as np

from anomaly_protocols.data.calendars import Calendar
from hornwatch.trends.aggregation import ClusterSeries, Events
from hornwatch.trends.names import in_plain_words, parse_name

# A cluster has stopped if, at its own pace, a silence so long would come less often than this.
_CHANCE = 0.001
_MOST_NAMED = 5


def absences(events: Events, calendar: Calendar) -> Iterator[str]:
    """Looks at the total and at each value of each measure."""
    if not events.is_additive or not len(events.values) or calendar.axis.pooling_step(events.positions):
        return
    measures, last = list(events.levels), int(events.positions[-1])
    series = [one for selector in [(), *zip(measures)] for one in events.every_series(selector)]
    stopped = sorted((one for one in series[1:] if _has_stopped(one, last)), key=lambda one: -one.rows)
    for one in stopped[:_MOST_NAMED]:
        where = in_plain_words(parse_name(one.name, measures), events.range_names)
        yield f"There are no rows for {where} from {calendar.label(int(one.positions[-1]) + 1)} on."
    if len(stopped) > _MOST_NAMED:
        yield f"The rows of {len(stopped) - _MOST_NAMED:,} more segments stop early."
    lacking = [last + 1 - int(one.positions[0]) - len(one.positions) for one in series]
    if any(lacking):
        count = lacking[0] or np.count_nonzero(lacking)
        noun, verb = ("", "s") if count == 1 else ("s", "")
        what = (
            f"{count:,} step{noun} lack{verb} rows"
            if lacking[0]
            else f"{count:,} segment{noun} lack{verb} rows at some steps"
        )
        yield (
            f"{what}. Causes count absent rows as 0; trends leave gaps, "
            "unless they are filled with zeros (metric_propagate, --fill)."
        )


def _has_stopped(series: ClusterSeries, last: int) -> bool:
    silence, gaps = last - int(series.positions[-1]), np.diff(series.positions) - 1
    # Counted with one more empty step and one more filled one, so that a short history proves little.
    empty_share = (gaps.sum() + 1) / (gaps.sum() + len(series.positions) + 2)
    return bool(silence > gaps.max(initial=0) and empty_share**silence < _CHANCE)
