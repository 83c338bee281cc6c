"""Options: a frozen declaration that refuses, by name, what it does not know."""

from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, Self

from pydantic import ValidationError

from anomaly_protocols.errors import OptionError, quoted, suggestion
from anomaly_protocols.frozen import Frozen, first_fault
from anomaly_protocols.introspection import with_options


@dataclass(frozen=True)
class Search:
    """The range in which `tune` tries an option. It goes in the option's annotation.

    Args:
        low: The least value. With no bounds, each choice of a `Literal` is tried.
        high: The greatest value.
        log: Whether to search on a logarithmic scale.
        regimes: Whether the option only moves regime changes, and so is searched only with `regime_labels`.

    >>> import hornwatch as hw
    >>> from typing import Annotated
    >>> class Smoothed(hw.StreamDetector):
    ...     alpha: Annotated[float, hw.Search(0.01, 0.5, log=True)] = 0.2
    """

    low: float | None = None
    high: float | None = None
    log: bool = False
    regimes: bool = False


@dataclass(frozen=True)
class InOlderFiles:
    """The value that an option has in model files written before it was added. It goes in its annotation.

    Without it, a file that lacks the option is refused: a default may change, and a file's scores must not.

    Args:
        value: The value that gives the behaviour from before the option.

    >>> import hornwatch as hw
    >>> from typing import Annotated
    >>> class Smoothed(hw.StreamDetector):
    ...     passes: Annotated[int, hw.InOlderFiles(1)] = 2
    """

    value: Any


class Options(Frozen):
    """Each field is an option, with its default, its valid range and its description."""

    name: ClassVar[str]

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        super().__pydantic_init_subclass__(**keywords)
        # A class's own options come before those that every detector has.
        bases = [base for base in cls.__mro__ if issubclass(base, Options) and base.model_fields]
        common = bases[-1].model_fields if bases else {}
        if names := sorted(cls.model_fields, key=common.__contains__):
            cls.__doc__ = with_options(cls.__doc__, {name: cls.model_fields[name] for name in names})

    def __init__(self, /, **options: Any) -> None:
        known = type(self).model_fields
        for option in options:
            if option not in known:
                raise OptionError(
                    "invalid_option",
                    f"{self.name} has no option {quoted(option)}; {suggestion(option, known)}",
                )
        try:
            super().__init__(**options)
        except ValidationError as error:
            path = error.errors()[0]["loc"]
            given = f" (got {quoted(options[str(path[0])])})" if path and path[0] in options else ""
            raise OptionError("invalid_option", f"{self.name} option {first_fault(error)}{given}") from None
        for option, cause in self.unused_options().items():
            default = known[option].default
            if self[option] not in (default, self.in_older_files().get(option, default)):
                raise OptionError(
                    "invalid_option", f"{self.name} option {option} has no effect {cause}; drop it"
                )

    @classmethod
    @cache
    def in_older_files(cls) -> dict[str, Any]:
        """The options that a file may lack, each with the value that it then has."""
        return {
            name: mark.value
            for name, field in cls.model_fields.items()
            for mark in field.metadata
            if isinstance(mark, InOlderFiles)
        }

    def unused_options(self) -> dict[str, str]:
        """Options that the others make pointless, each with the cause. Setting one is refused, not ignored."""
        return {}

    def replace(self, **changes: Any) -> Self:
        return type(self)(**{name: self[name] for name in self.model_fields_set} | changes)

    def __getitem__(self, option: str) -> Any:
        return self.__dict__[option]
