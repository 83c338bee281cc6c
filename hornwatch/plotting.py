"""What every picture shares: colours, and saving a figure whole."""

from pathlib import Path
from typing import TYPE_CHECKING

from anomaly_protocols.errors import OptionError, listing
from serialization.atomic import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SERIES_COLOUR = "#1f5fa8"
EXPECTED_COLOUR = "#2a8a57"
ALARM_COLOUR = "#d62728"
TRUTH_COLOUR = "#ff9500"

_PICTURE_FORMATS = ("png", "svg", "pdf", "jpg")


def picture_format(path: str, *also: str) -> str:
    suffix, known = Path(path).suffix.lower().removeprefix("."), (*_PICTURE_FORMATS, *also)
    if suffix not in known:
        raise OptionError("invalid_option", f"cannot draw to {path}; end the name in {listing(known)}")
    return suffix


def save_figure(figure: "Figure", path: str) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=picture_format(path))
