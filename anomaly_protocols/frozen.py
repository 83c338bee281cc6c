"""The base of options and learned state: immutable, strictly validated, and plain JSON when dumped."""

import re
from dataclasses import dataclass
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic_core import core_schema

from anomaly_protocols.introspection import PlainHelp, keep_purpose, own_names

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]

# Values of these types are passed on as they are.
_PLAIN_TYPES = frozenset({str, float, int, bool, tuple, dict, np.ndarray, type(None)})
# How pydantic names the members of such a union in a path.
_UNION_MEMBER = re.compile(r"(literal|dict|tuple)\[.*\]|constrained-float")

FrozenT = TypeVar("FrozenT", bound="Frozen")
_field_names: dict[frozenset[str], set[str]] = {}


class Frozen(BaseModel, metaclass=PlainHelp):
    """An immutable value whose fields are checked when it is made."""

    # Building validators on first use keeps the import fast.
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        strict=True,
        allow_inf_nan=False,
        defer_build=True,
        json_schema_extra=keep_purpose,
    )

    @model_validator(mode="before")
    @classmethod
    def _accept_lists_and_numpy_scalars(cls, fields: Any) -> Any:
        if not isinstance(fields, dict) or _PLAIN_TYPES.issuperset(map(type, fields.values())):
            return fields
        fields = fields.copy()
        for name, value in fields.items():
            if (kind := type(value)) is list:
                fields[name] = tuple(value)
            elif kind not in _PLAIN_TYPES and type(kind) is not PlainHelp:
                fields[name] = _as_builtin(value)
        return fields

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        return self.model_validate({name: getattr(self, name) for name in self.model_fields_set} | changes)

    def __dir__(self) -> list[str]:
        return own_names(type(self), super().__dir__())

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.model_dump() == other.model_dump()

    def __hash__(self) -> int:
        return hash(self.model_dump_json())


def _as_builtin(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    return tuple(value) if isinstance(value, list) else value


def unchecked_copy(value: FrozenT, **changes: Any) -> FrozenT:
    """For a value that is kept for each of many keys. It has none of the original's cached properties."""
    fields = {name: vars(value)[name] for name in type(value).model_fields} | changes
    copy = value.model_construct(value.model_fields_set, **fields)
    _share_field_names(copy)
    return copy


def _share_field_names(value: Frozen) -> None:
    """pydantic gives each value a set of its fields' names, which is often larger than the fields."""
    names = value.__pydantic_fields_set__
    object.__setattr__(value, "__pydantic_fields_set__", _field_names.setdefault(frozenset(names), names))
    for field in vars(value).values():
        if type(field) not in _PLAIN_TYPES and isinstance(field, Frozen):
            _share_field_names(field)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A view that cannot be written through."""
    view = array.view()
    view.setflags(write=False)
    return view


@dataclass(frozen=True)
class _ArrayField:
    """Holds nested JSON lists as a private, read-only array."""

    dimensions: int
    integer: bool = False
    gaps: bool = False

    def __get_pydantic_core_schema__(self, _source: object, _handler: object) -> core_schema.CoreSchema:
        schema: core_schema.CoreSchema = (
            core_schema.int_schema(strict=True, ge=-(2**63), lt=2**63)
            if self.integer
            else core_schema.float_schema(strict=True, allow_inf_nan=False)
        )
        if self.gaps:
            schema = core_schema.nullable_schema(schema)
        for _ in range(self.dimensions):
            schema = core_schema.list_schema(schema, strict=False, fail_fast=True)
        return core_schema.no_info_wrap_validator_function(
            self._to_array,
            schema,
            serialization=core_schema.plain_serializer_function_ser_schema(self._to_lists),
        )

    def _to_array(self, value: Any, check_lists: core_schema.ValidatorFunctionWrapHandler) -> NDArray[Any]:
        is_array = isinstance(value, np.ndarray)
        items = value if is_array else check_lists(value)
        array = np.array(items, dtype=np.int64 if self.integer else np.float64, order="C")
        if array.ndim != self.dimensions:
            raise ValueError(f"expected an array of {self.dimensions} dimensions")
        if is_array:
            faults = np.isinf(array) if self.gaps else ~np.isfinite(array)
            require(not np.count_nonzero(faults), "expected finite numbers")
        array.setflags(write=False)
        return array

    def _to_lists(self, array: NDArray[Any]) -> Any:
        if self.gaps and (missing := np.isnan(array)).any():
            array = array.astype(object)
            array[missing] = None
        return array.tolist()


Vector = Annotated[Floats, _ArrayField(1)]
VectorWithGaps = Annotated[Floats, _ArrayField(1, gaps=True)]
Matrix = Annotated[Floats, _ArrayField(2)]
MatrixWithGaps = Annotated[Floats, _ArrayField(2, gaps=True)]
IndexVector = Annotated[Integers, _ArrayField(1, integer=True)]


def require(condition: object, fault: str) -> None:
    """Refuse a value from inside a validator."""
    if not condition:
        raise ValueError(fault)


def _depth_in_union(fault: Any) -> int:
    return len(fault["loc"]) if any(_UNION_MEMBER.fullmatch(str(part)) for part in fault["loc"][1:2]) else 0


def first_fault(error: ValidationError) -> str:
    """The first complaint of a validation, on one line, with the path to the field."""
    faults = error.errors(include_url=False, include_input=False)
    # Of a field that takes one value or a mapping, the deepest complaint is about the form that was given.
    fault = max((each for each in faults if each["loc"][:1] == faults[0]["loc"][:1]), key=_depth_in_union)
    path = ".".join(str(part)[:60] for part in fault["loc"] if not _UNION_MEMBER.fullmatch(str(part)))
    message = fault["msg"].removeprefix("Value error, ").replace("valid tuple", "list")
    message = message[:1].lower() + message[1:]
    return f"{path}: {message}" if path else message
