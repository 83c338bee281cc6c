"""The detector protocol: a declaration of options that can be learned."""

from abc import abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

from pydantic import Field, field_validator

from anomaly_protocols import remedies
from anomaly_protocols.baseline import (
    DEFAULT_CLASSES,
    Baseline,
    Policy,
    require_known_values,
    select_baseline,
)
from anomaly_protocols.data import weighing
from anomaly_protocols.data.attributes import Attribute
from anomaly_protocols.data.cells import Category, is_number, spelling_key, to_category
from anomaly_protocols.data.dataset import Dataset, as_dataset
from anomaly_protocols.data.roles import Role
from anomaly_protocols.describing import described
from anomaly_protocols.errors import DataError, listing
from anomaly_protocols.frozen import Integers, require
from anomaly_protocols.options import Options
from anomaly_protocols.scores import ALARM_LINE

if TYPE_CHECKING:
    from anomaly_protocols.model import Model


class Detector(Options):
    """A detector is its options. A subclass sets `name`, adds a field for each option, and implements `fit`.

    >>> import hornwatch as hw
    >>> detector = hw.declare("z_score", z_limit=2)
    >>> detector.replace(anomaly_threshold=0.6).declaration()
    {'detector': 'z_score', 'anomaly_threshold': 0.6, 'z_limit': 2.0}
    """

    family: ClassVar[str]
    takes_categories: ClassVar[bool] = False
    takes_one_attribute: ClassVar[bool] = False
    has_bands: ClassVar[bool] = False
    takes_anomalies: ClassVar[bool] = False
    # What its model file tells of the user's data, beside the names of attributes and categories.
    file_holds: ClassVar[str] = "whatever its own fields do"

    anomaly_threshold: float = Field(
        default=ALARM_LINE, ge=0, le=1, description="The score from which a prediction is an anomaly."
    )
    baseline_class_values: tuple[Category, ...] = Field(
        default=DEFAULT_CLASSES, description="The classes that count as normal."
    )
    baseline_selection_policy: Policy = Field(
        default="reject",
        description="Whether an example of another class is an error, is dropped, or teaches as a known anomaly.",
    )

    @field_validator("baseline_class_values", mode="before")
    @classmethod
    def _check_classes(cls, given: Any) -> tuple[Category, ...]:
        is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes | dict)
        require(is_list, "expected a list of labels")
        labels = given.tolist() if hasattr(given, "tolist") else list(given)
        require(labels, "expected at least one label")
        require(
            all(isinstance(label, str | bool) or (is_number(label) and label == label) for label in labels),
            "a label is text, a number or a boolean",
        )
        require(len(set(map(spelling_key, labels))) == len(labels), "labels must be distinct")
        return tuple(map(to_category, labels))

    @field_validator("baseline_selection_policy")
    @classmethod
    def _check_policy(cls, policy: Policy) -> Policy:
        require(
            policy != "contrast" or cls.takes_anomalies,
            "only a table detector can learn from known anomalies",
        )
        return policy

    @property
    def passes_rows_over(self) -> str:
        """In words, why a row that has values may get no score; empty if it never does."""
        return ""

    @property
    def excluded_windows(self) -> tuple[tuple[str, str], ...]:
        """Windows of time that neither teach nor alarm. Only a band detector has any."""
        return ()

    @property
    def aimed_rate(self) -> float | None:
        """The share of normal values that its limits let alarm; None for a classical limit."""
        rate: float | None = getattr(self, "false_alarm_rate", None)
        return rate

    def declaration(self) -> dict[str, Any]:
        """The name and the options that were given, as a spec file holds them."""
        return {"detector": self.name, **self.model_dump(mode="json", exclude_unset=True)}

    def learn(self, data: Any) -> "Model[Any]":
        """Learn what is normal, and freeze it as a model.

        Args:
            data: A dataset, or a bare array, series, frame or list of rows. Bare data is all taken as normal.

        >>> import hornwatch as hw
        >>> hw.detectors.ZScore(z_limit=2).learn([9, 11]).score(12)
        0.5
        """
        baseline = self.select_baseline(data)
        return described(self.learn_baseline(baseline), baseline)

    def learn_baseline(self, baseline: Baseline) -> "Model[Any]":
        """All of `learn` that follows `select_baseline`, but for the summary of the baseline."""
        return self.fit(baseline)

    def learn_stack(self, baselines: Sequence[Baseline]) -> Mapping[int, "Model[Any]"]:
        """`learn_baseline` for many baselines of one name, schema and size, where that is quicker at once.

        The models are given by position; those left out are learned alone. Since a subclass may learn in another
        way, a fleet calls this only if the detector's own class defines it.
        """
        return {}

    @property
    def takes_unweighted(self) -> bool:
        """Whether `fit` can skip a column that is NaN throughout, as ids and the like then are.

        A table detector written outside Hornwatch says so by setting this to True.
        """
        return type(self).fit.__module__.startswith("detectors.table.")

    def with_roles(self, dataset: Dataset, groups: Collection[Integers] = ()) -> Dataset:
        """The dataset with its columns' roles decided and told, so that its parts are all learned alike.

        Args:
            dataset: The data to learn from.
            groups: The rows of each key, if each is to have a model.

        >>> import hornwatch as hw
        >>> hw.declare("auto").with_roles(hw.Dataset.from_frame({"heat": [19, 21]})).attributes
        {'heat': 'continuous'}
        """
        roles = weighing.undecided_roles(dataset, groups)
        guessed = [(a, roles[a.name]) for a in dataset.schema if a.name in roles]
        heeded = {a.name: role for a, role in guessed if not dataset.is_declared and self._heeds(a, role)}
        dataset = weighing.without_weight(dataset, heeded) if heeded else dataset
        weighing.require_weight(dataset, heeded)
        weighing.tell_of_no_weight(heeded)
        weighing.tell_of_doubts(
            {a.name: role for a, role in guessed if a.name not in heeded and self._doubts(a, role)}
        )
        schema = tuple(a for a in dataset.schema if a.has_weight or self.takes_unweighted)
        is_settled = not dataset.undecided and len(schema) == len(dataset.schema)
        return dataset if is_settled else dataset.decided(schema)

    @property
    def heeds_guesses(self) -> bool:
        """Whether ids and the like lose their weight. A classical limit promises an exact formula instead."""
        return self.takes_unweighted and getattr(self, "false_alarm_rate", None) is not None

    def _heeds(self, attribute: Attribute, role: Role) -> bool:
        # No formula covers ids in text. Labels in text are refused, since some rows may be no baseline.
        # Beside a series, so are ids, which are more likely the key of several.
        may_go = role != Role.LABELS if self.family == "table" else role == Role.TEXT
        is_unusable_text = may_go and not self._can_weigh(attribute)
        return self.heeds_guesses or is_unusable_text

    def _doubts(self, attribute: Attribute, role: Role) -> bool:
        # A series may well rise, or be a running total.
        return self._can_weigh(attribute) and (self.family == "table" or role != Role.COUNTER)

    def _can_weigh(self, attribute: Attribute) -> bool:
        return attribute.is_continuous or (self.takes_categories and attribute.has_weight)

    def select_baseline(self, data: Any) -> Baseline:
        """The checked rows that `learn` hands to `fit`."""
        dataset = self.with_roles(as_dataset(data, keep_columns=True))
        categorical = [attribute.name for attribute in dataset.schema if attribute.categories]
        if categorical and not self.takes_categories:
            raise DataError(
                "continuous_attribute",
                f"{self.name} takes only continuous attributes, but {listing(categorical)} is categorical; "
                f"use the detector 'auto', {remedies.IGNORE_COLUMN}, or {remedies.NAME_CLASS_ATTRIBUTE}",
            )
        if not dataset.schema:
            raise DataError("non_empty_features", f"{dataset.name!r} has no attribute to learn from")
        self._check_attribute_count(dataset.schema)
        baseline = select_baseline(dataset, self.baseline_class_values, self.baseline_selection_policy)
        self.check_baseline(baseline)
        return baseline

    def _check_attribute_count(self, schema: Sequence[Attribute]) -> None:
        if self.takes_one_attribute and len(schema) > 1:
            raise DataError(
                "attribute_count",
                f"{self.name} watches one attribute, but the data has {listing(a.name for a in schema)}; "
                f"{remedies.IGNORE_OTHER_COLUMNS}",
            )

    def check_baseline(self, baseline: Baseline) -> None:
        """Refuse a baseline that this detector cannot learn from."""
        weighted = [at for at, attribute in enumerate(baseline.schema) if attribute.has_weight]
        if len(weighted) < len(baseline.schema):
            schema = tuple(baseline.schema[at] for at in weighted)
            baseline = replace(baseline, schema=schema, values=baseline.values[:, weighted])
        require_known_values(baseline)

    @abstractmethod
    def fit(self, baseline: Baseline) -> "Model[Any]":
        """The mathematics of learning. Return `YourModel.learned(self, baseline, ...)`."""
