"""What the front door's pictures share: their style, and saving a figure whole."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from anomaly_protocols.errors import OptionError, listing
from anomaly_protocols.extras import require_extra
from anomaly_protocols.plot_style import (
    ALARM_COLOUR,
    EXPECTED_COLOUR,
    FIGURE,
    SERIES_COLOUR,
    TRUTH_COLOUR,
    concise_dates,
    new_panels,
)
from serialization.atomic import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "ALARM_COLOUR",
    "EXPECTED_COLOUR",
    "SERIES_COLOUR",
    "TRUTH_COLOUR",
    "axes_or_new",
    "concise_dates",
    "offscreen_axes",
    "offscreen_figure",
    "picture_format",
    "save_figure",
]

_PICTURE_FORMATS = ("png", "svg", "pdf", "jpg")


def axes_or_new(axes: Any) -> Any:
    return new_panels(1)[0] if axes is None else axes


def offscreen_axes() -> Any:
    return offscreen_figure().add_subplot()


def offscreen_figure() -> "Figure":
    require_extra("plot", "matplotlib")
    from matplotlib.figure import Figure

    return Figure(**FIGURE)


def picture_format(path: str, *also: str) -> str:
    suffix, known = Path(path).suffix.lower().removeprefix("."), (*_PICTURE_FORMATS, *also)
    if suffix not in known:
        raise OptionError("invalid_option", f"cannot draw to {path}; end the name in {listing(known)}")
    return suffix


def save_figure(figure: "Figure", path: str) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=picture_format(path))
