"""What every picture shares: colours, and saving a figure whole."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from anomaly_protocols.errors import OptionError, listing
from anomaly_protocols.extras import require_extra
from serialization.atomic import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SERIES_COLOUR = "#1f5fa8"
EXPECTED_COLOUR = "#2a8a57"
ALARM_COLOUR = "#d62728"
TRUTH_COLOUR = "#ff9500"

_FIGURE: dict[str, Any] = {"figsize": (11, 4.5), "layout": "constrained"}
_PICTURE_FORMATS = ("png", "svg", "pdf", "jpg")


def axes_or_new(axes: Any) -> Any:
    """New axes come from pyplot, so that a notebook shows them."""
    require_extra("plot", "matplotlib")
    from matplotlib import pyplot

    return pyplot.figure(**_FIGURE).add_subplot() if axes is None else axes


def offscreen_axes() -> Any:
    require_extra("plot", "matplotlib")
    from matplotlib.figure import Figure

    return Figure(**_FIGURE).add_subplot()


def concise_dates(axes: Any) -> None:
    from matplotlib import dates

    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))


def picture_format(path: str, *also: str) -> str:
    suffix, known = Path(path).suffix.lower().removeprefix("."), (*_PICTURE_FORMATS, *also)
    if suffix not in known:
        raise OptionError("invalid_option", f"cannot draw to {path}; end the name in {listing(known)}")
    return suffix


def save_figure(figure: "Figure", path: str) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=picture_format(path))
