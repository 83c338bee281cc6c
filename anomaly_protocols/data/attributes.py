"""An attribute's declaration, and how its values become numbers."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Literal, Self

from pydantic import ValidationError, model_validator

from anomaly_protocols import limits
from anomaly_protocols.data.cells import (
    Absent,
    Category,
    is_missing,
    is_quantity,
    spelling_key,
    to_category,
    to_float,
)
from anomaly_protocols.errors import DataError, quoted
from anomaly_protocols.frozen import Frozen, require

CONTINUOUS: Literal["continuous"] = "continuous"
UNWEIGHTED: Literal["unweighted"] = "unweighted"
UNSEEN_CATEGORY = -1.0

AttributeDeclarations = Mapping[str, str | Sequence[Category]]


class Attribute(Frozen):
    """A named column: continuous, one of a list of categories, or unweighted.

    An unweighted one only keeps a place. It may be absent, and whatever it holds is taken as missing.
    """

    name: str
    values: Literal["continuous", "unweighted"] | tuple[Category, ...]

    @model_validator(mode="after")
    def _check_categories(self) -> Self:
        if isinstance(self.values, str):
            return self
        require(
            len(self.categories) <= limits.CATEGORIES, f"there are more than {limits.CATEGORIES:,} categories"
        )
        require(
            self.values and len(set(self.categories)) == len(self.categories), "categories must be distinct"
        )
        return self

    @property
    def is_continuous(self) -> bool:
        return self.values == CONTINUOUS

    @property
    def has_weight(self) -> bool:
        return self.values != UNWEIGHTED

    @property
    def categories(self) -> tuple[Category, ...]:
        return () if isinstance(self.values, str) else self.values

    @cached_property
    def _codes(self) -> dict[Category, float]:
        return {category: float(code) for code, category in enumerate(self.categories)}

    @cached_property
    def _codes_by_spelling(self) -> dict[Hashable, float]:
        codes: dict[Hashable, float] = {}
        for category, code in self._codes.items():
            key = spelling_key(category)
            codes[key] = UNSEEN_CATEGORY if key in codes else code
        return codes

    def encode(self, cell: object) -> float:
        """The number itself, or a category's position in the declaration; NaN when missing."""
        if type(cell) is float and self.values == CONTINUOUS:
            return cell
        if self.values == UNWEIGHTED:
            return math.nan
        if cell is Absent.KEY:
            raise DataError(
                "missing_attribute", f"attribute {self.name!r} is absent; give it, as None if it is unknown"
            )
        if is_missing(cell):
            return math.nan
        if not self.is_continuous:
            code = self._codes.get(to_category(cell))
            return self._codes_by_spelling.get(spelling_key(cell), UNSEEN_CATEGORY) if code is None else code
        if not is_quantity(cell):
            raise DataError(
                "type_number",
                f"attribute {self.name!r} is continuous, but {quoted(cell)} is not a number; "
                "correct it or mark it as missing",
            )
        return to_float(cell)

    def decode(self, number: float) -> Category | None:
        """The inverse of `encode`; None for what is missing or unseen."""
        if math.isnan(number):
            return None
        if self.is_continuous:
            return float(number)
        return None if number == UNSEEN_CATEGORY else self.categories[int(number)]


def declare_attributes(declarations: AttributeDeclarations) -> tuple[Attribute, ...]:
    """Attributes from `{"age": "continuous", "student": ["yes", "no"]}`."""
    if not isinstance(declarations, Mapping):
        raise DataError(
            "invalid_dataset", "attributes must map each name to 'continuous' or to its categories"
        )
    attributes = []
    for name, values in declarations.items():
        try:
            declared = values if isinstance(values, str) else tuple(map(to_category, values))
            attributes.append(Attribute.model_validate({"name": name, "values": declared}))
        except (ValidationError, TypeError):
            raise DataError(
                "invalid_dataset",
                f"attribute {quoted(name)} is declared as {quoted(values)}; "
                "give it a text name, and 'continuous' or a list of distinct categories",
            ) from None
    return tuple(attributes)
