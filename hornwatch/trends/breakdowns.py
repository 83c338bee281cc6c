"""The `breakdowns` argument, which selects clusters in every function."""

from collections.abc import Sequence
from itertools import combinations

from anomaly_protocols.errors import DataError, OptionError, quoted
from hornwatch.trends.names import SKIPPED, Terms, parse_name, require_measure

Breakdowns = str | Sequence[str] | Sequence[Sequence[str]]
# Every observed combination of some measures, or one named cluster.
Selector = tuple[str, ...] | Terms

_MOST_MEASURES_IN_ALL = 12


def selectors(breakdowns: Breakdowns, measures: Sequence[str]) -> list[Selector]:
    if isinstance(breakdowns, str) and breakdowns == "all":
        if len(measures) > _MOST_MEASURES_IN_ALL:
            raise DataError(
                "too_large",
                f"{len(measures)} measures make {2 ** len(measures):,} breakdowns; list the ones you want",
            )
        return [subset for size in range(len(measures) + 1) for subset in combinations(measures, size)]
    if not isinstance(breakdowns, str | list | tuple):
        raise OptionError(
            "invalid_option", f"breakdowns must be 'no', 'all' or a list, not {quoted(breakdowns)}"
        )
    chosen: list[Selector] = []
    for item in [] if breakdowns == "no" else [breakdowns] if isinstance(breakdowns, str) else breakdowns:
        if isinstance(item, str) and item not in measures and item != SKIPPED:
            chosen.append(parse_name(item, measures))
        elif isinstance(item, list | tuple):
            for measure in item:
                require_measure(measure, measures)
            chosen.append(tuple(measure for measure in measures if measure in item))
        else:
            raise OptionError(
                "invalid_option",
                f"a breakdown is a cluster's name or a list of measures, as in [['country']], not {quoted(item)}",
            )
    return chosen or [()]
