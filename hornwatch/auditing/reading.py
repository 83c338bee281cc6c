"""Later rows passing a frozen model, piece by piece, of which only tallies and a sample are kept."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from anomaly_protocols.baseline import in_classes, normal_classes
from anomaly_protocols.data.attributes import UNSEEN_CATEGORY
from anomaly_protocols.data.columns import MISSING_CODE, as_array
from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.keys import Groups, Key, key_text, without_keys
from anomaly_protocols.errors import OptionError, gathered_warnings
from anomaly_protocols.exclusions import are_excluded
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.room import KeyText
from anomaly_protocols.frozen import Floats, Integers, Mask
from anomaly_protocols.model import Model
from anomaly_protocols.verdicts import Explained
from detectors.auditing.tallies import Blocks, Episodes, Sample
from hornwatch.evaluation.metrics import LULL, RunningMetrics
from hornwatch.models.running import Run, check_live, times_of

# A key's sample has at most so many rows. In a large fleet it has fewer, down to the least, to keep within the cells.
_MOST_SAMPLED, _LEAST_SAMPLED, _SAMPLED_CELLS = 8192, 512, 20_000_000
_NEW_CATEGORIES_NAMED = 20
# A sample's columns. Then come the attributes, and for each band its value, expected value and limits.
POSITION, PLACE, SCORE, FIRST_VALUE = range(4)
BAND_PARTS = 4


@dataclass
class Kept:
    """Of one key. `normal` and `sample` leave out the rows that are labelled as anomalies."""

    key: Key | None
    sample: Sample
    normal: Blocks = field(default_factory=Blocks)
    episodes: Episodes = field(default_factory=lambda: Episodes(LULL))


class Reading:
    """One model's. `normal_labels` are the classes that count as normal, if not the model's own."""

    def __init__(self, model: Model[Any] | Fleet, threshold: float | None, normal_labels: Any) -> None:
        options = model.options
        if options.family != "table" and not options.has_bands:
            raise OptionError(
                "invalid_option",
                f"{options.name} judges a value by those around it, so it has no audit; give a table or band model",
            )
        check_live(model, frozen=True)
        if isinstance(model, Fleet) and model.unseen_keys == "error":
            model = model.replace(unseen_keys="unknown")
        self.model, self.run = model, Run(model, threshold, frozen=True)
        self._normal_labels = normal_classes(None, normal_labels or options.baseline_class_values)
        self.banded = model.judged_attributes if options.has_bands else ()
        width = FIRST_VALUE + len(model.attribute_schema) + BAND_PARTS * len(self.banded)
        self._most = min(
            _MOST_SAMPLED, max(_LEAST_SAMPLED, _SAMPLED_CELLS // (width * len(model.every_model())))
        )
        self.keys: dict[KeyText, Kept] = {}
        self.every, self.normal, self.places = Blocks(), Blocks(), Sample(_MOST_SAMPLED)
        self.metrics: RunningMetrics | None = None
        self.strangers, self.stranger_rows = list[Key | None](), 0
        self.new_categories: dict[str, Counter[str]] = {}
        self.is_timed, self.warnings = True, dict[str, None]()
        self.zone: str | None = None

    def take(self, dataset: Dataset) -> tuple[Mask, Groups]:
        """Returns the alarms, and each key's rows."""
        # What scoring warns of is the audit's to tell.
        with gathered_warnings() as messages:
            judged = self.run.judge(dataset)
        self.warnings |= dict.fromkeys(each for each in messages if "is old" in each and not self.warnings)
        alarms, is_judged = judged.readings.is_anomaly, ~np.isnan(judged.readings.score)
        counted, places = self._counted(dataset, alarms, is_judged), self._places(dataset)
        if (
            (windows := self.model.options.excluded_windows)
            and (clock := self.model.time_reader)
            and self.is_timed
        ):
            instants = times_of(dataset, self.model).in_zone(clock.zone).values.view(np.int64)  # type: ignore[union-attr]
            counted = ~are_excluded(instants, windows, clock.zone) & (True if counted is None else counted)
        first, chosen = self.every.rows, self.places.choose(len(dataset))
        self.places.keep(np.column_stack([first + chosen, places[chosen]]).astype(np.float64))
        self.every.add(is_judged, alarms)
        self.normal.add(
            *((is_judged, alarms) if counted is None else (is_judged & counted, alarms & counted))
        )
        groups, wanted = self.run.groups(dataset), []
        for key, rows in groups.items():
            if (kept := self._kept(key, len(rows))) is None:
                continue
            own: Any = rows if len(groups) > 1 else slice(None)
            kept.episodes.add(alarms[own].view(np.uint8))
            if counted is not None:
                own = rows = rows[counted[own]]
            if len(rows):
                kept.normal.add(is_judged[own], alarms[own])
                chosen = kept.sample.choose(len(rows))
                wanted.append((kept.sample, kept.sample.count - len(rows) + chosen, rows[chosen]))
        if wanted:
            table = self._table(dataset, judged, places, np.concatenate([rows for _, _, rows in wanted]))
            parts = np.split(table, np.cumsum([len(rows) for _, _, rows in wanted]))
            for (sample, positions, _), part in zip(wanted, parts, strict=False):
                part[:, POSITION] = positions
                sample.keep(part)
        return alarms, groups

    def _counted(self, dataset: Dataset, alarms: Mask, is_judged: Mask) -> Mask | None:
        """The rows that are not known to be anomalies, or None for all. It also holds the alarms to the labels."""
        if dataset.classes is None or not (is_labelled := dataset.classes.codes != MISSING_CODE).any():
            return None
        truth = is_labelled & ~in_classes(dataset.classes, self._normal_labels)
        self.metrics = self.metrics or RunningMetrics()
        self.metrics.update(truth[is_labelled], alarms[is_labelled])
        counted: Mask = ~truth
        return counted

    def _places(self, dataset: Dataset) -> Integers:
        times = times_of(dataset, self.model) if self.is_timed else None
        if times is None:
            self.is_timed = False
            return self.every.rows + np.arange(len(dataset))
        self.zone = times.zone if self.every.rows == 0 or times.zone == self.zone else "UTC"
        return times.values.view(np.int64)

    def _kept(self, key: Key | None, count: int) -> Kept | None:
        """None for a key that has no model."""
        text = () if key is None else key_text(key)
        if text not in self.keys:
            if self.model.key_columns and (key is None or not self.run.has_model(text)):
                self.stranger_rows += count
                self.strangers += [key] * (
                    len(self.strangers) < _NEW_CATEGORIES_NAMED and key not in self.strangers
                )
                return None
            self.keys[text] = Kept(key, Sample(self._most))
        return self.keys[text]

    def _table(self, dataset: Dataset, judged: Explained, places: Integers, rows: Integers) -> Floats:
        by, schema = self.model.key_columns, self.model.attribute_schema
        table = (without_keys(dataset, by) if by else dataset).table
        values = table.encode(schema, rows)
        for at, (attribute, source) in enumerate(zip(schema, table.sources_of(schema), strict=True)):
            if attribute.categories and source and len(new := rows[values[:, at] == UNSEEN_CATEGORY]):
                counts = self.new_categories.get(attribute.name, Counter())
                counts.update(map(str, as_array(table.column(source)[new]).tolist()))
                self.new_categories[attribute.name] = Counter(dict(counts.most_common(_NEW_CATEGORIES_NAMED)))
        verdicts = judged.verdicts
        parts = (verdicts.value, verdicts.expected, verdicts.lower, verdicts.upper)
        bands = [part[rows, at] for at in range(len(self.banded)) for part in parts]
        return np.column_stack(
            [np.zeros(len(rows)), places[rows], judged.readings.score[rows], values, *bands]
        )

    def band_in(self, sample: Floats, name: str) -> Floats:
        """The value, the expected value and the limits, as four rows."""
        first = FIRST_VALUE + len(self.model.attribute_schema) + BAND_PARTS * self.banded.index(name)
        return sample[:, first : first + BAND_PARTS].T

    def member(self, key: Key | None) -> Model[Any]:
        model = self.model
        own: Any = model.model_for(key, frozen=True) if isinstance(model, Fleet) else model
        return own  # type: ignore[no-any-return]
