"""The declaration of a band detector, and its baseline with times."""

from abc import abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pydantic import Field, field_validator

from anomaly_protocols.baseline import Baseline, require_squares
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.timed import checked_instants, with_times
from anomaly_protocols.data.times import check_zone
from anomaly_protocols.data.times.strays import are_strays, strays_in_words
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import DataError, OptionError, warn
from anomaly_protocols.exclusions import are_excluded, require_rows_outside
from anomaly_protocols.stream import StreamDetector

if TYPE_CHECKING:
    from anomaly_protocols.banded.model import BandModel


class BandDetector(StreamDetector):
    """A detector that gives values a band, by their time or their row's other values. A subclass implements `fit`.

    If it also implements `start`, it is a stream detector, which goes on learning. Otherwise its family is "band".

    >>> import hornwatch as hw
    >>> hw.declare("seasonal", time_zone="Europe/Berlin").stream(["load", "errors"]).snapshot().ready
    False
    """

    takes_one_attribute: ClassVar[bool] = False
    has_bands: ClassVar[bool] = True

    time_zone: str | None = Field(
        default=None,
        description="The zone whose clock the cycles follow, such as Europe/Berlin; by default the data's own.",
    )

    require_times: bool = Field(
        default=True,
        description="Whether, after rows with times, one without is an error. If not, it is taken as the next step.",
    )

    @field_validator("time_zone")
    @classmethod
    def _check_zone(cls, zone: str | None) -> str | None:
        return None if zone is None else check_zone(zone)

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        super().__pydantic_init_subclass__(**keywords)
        cls.family = "band" if cls.start is BandDetector.start else "stream"

    @property
    def passes_rows_over(self) -> str:
        return "excluded" if self.excluded_windows else "no band" if self.family == "band" else ""

    def start(self, baseline: Baseline) -> "BandModel[Any]":
        raise OptionError("invalid_option", f"{self.name} needs a history; learn a model, and use that")

    @abstractmethod
    def fit(self, baseline: Baseline) -> "BandModel[Any]":
        """The rows need not be in time order."""

    def check_baseline(self, baseline: Baseline) -> None:
        super().check_baseline(baseline)
        require_squares(baseline.values, baseline.schema)

    def select_baseline(self, data: Any) -> Baseline:
        """With the times, if the data has any. Those with no zone are read off the clock of `time_zone`."""
        dataset = with_times(as_dataset(data))
        baseline = super().select_baseline(dataset)
        if not any(attribute.is_continuous for attribute in baseline.schema):
            raise DataError("non_empty_features", f"{self.name} needs a column of numbers to give a band to")
        selected = dataset if baseline.rows is None else dataset.take(baseline.rows)
        instants = checked_instants(selected)
        if instants is not None:
            instants = instants.in_zone(self.time_zone or instants.zone)
            baseline = replace(baseline, times=instants.values, zone=instants.zone, time_name=instants.name)
            if (strays := are_strays(instants.values)).any():
                warn(
                    f"not learned from, for {strays_in_words(instants.values, strays, selected.table.place_of)}"
                )
                self.check_baseline(baseline := baseline.take(~strays))
        if not self.excluded_windows:
            return baseline
        times = None if baseline.times is None else baseline.times.view(np.int64)
        require_rows_outside(excluded := are_excluded(times, self.excluded_windows, baseline.zone))
        self.check_baseline(baseline := baseline.take(~excluded))
        return baseline


def require_bands(detector: Detector) -> None:
    if not detector.has_bands:
        raise OptionError(
            "invalid_option", f"a {detector.name} model has no band at a given time; learn 'seasonal'"
        )
