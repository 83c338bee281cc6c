"""How every picture looks. It lies this low because a band model draws itself."""

from typing import Any

from anomaly_protocols.extras import require_extra

SERIES_COLOUR = "#1f5fa8"
EXPECTED_COLOUR = "#2a8a57"
ALARM_COLOUR = "#d62728"
TRUTH_COLOUR = "#ff9500"
BAND_SHADE = {"color": EXPECTED_COLOUR, "alpha": 0.2, "linewidth": 0}
# Matplotlib cannot scale an axis to larger numbers.
DRAWABLE = 1e300

FIGURE: dict[str, Any] = {"figsize": (11, 4.5), "layout": "constrained"}
_INCHES_A_PANEL = 2.5


def new_panels(count: int, *, share_x: bool = True) -> list[Any]:
    """Axes above one another. They come from pyplot, so that a notebook shows them."""
    require_extra("plot", "matplotlib")
    from matplotlib import pyplot

    width, height = FIGURE["figsize"]
    figure = pyplot.figure(figsize=(width, max(height, count * _INCHES_A_PANEL)), layout=FIGURE["layout"])
    return list(figure.subplots(count, sharex=share_x, squeeze=False)[:, 0])


def concise_dates(axes: Any) -> None:
    from matplotlib import dates

    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
