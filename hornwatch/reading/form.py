"""What a user can say about how a file is written, where the file itself does not."""

import codecs
from collections.abc import Sequence
from typing import ClassVar, Literal

from pydantic import Field, field_validator

from anomaly_protocols.data.times.spellings import DateOrder
from anomaly_protocols.frozen import require
from anomaly_protocols.options import Options

DecimalMark = Literal[".", ","]


class Form(Options):
    """Each field is a keyword of `read_dataset` and a flag of every command. None is worked out from the file."""

    name: ClassVar[str] = "reading"

    encoding: str | None = Field(default=None, description="The text encoding, such as cp1251.")
    separator: str | None = Field(default=None, description="The character between cells, or tab.")
    decimal: DecimalMark | None = Field(default=None, description="The decimal mark.")
    date_order: DateOrder | None = Field(default=None, description="Day or month first, as in 01/02/2026.")
    header_line: int | None = Field(
        default=None, ge=0, description="The line of the column names; 0 for none."
    )
    sheet: str | None = Field(default=None, description="The sheet of a workbook.")
    categorical: tuple[str, ...] = Field(
        default=(), description="Columns to read as categories, whatever they hold."
    )

    def with_keys(self, by: Sequence[str]) -> "Form":
        """Keys are read as they were written."""
        return self.replace(categorical=(*self.categorical, *by))

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, encoding: str | None) -> str | None:
        try:
            "a".encode(encoding or "ascii")
        except LookupError:
            raise ValueError("no such text encoding") from None
        return encoding and codecs.lookup(encoding).name

    @field_validator("separator")
    @classmethod
    def _check_separator(cls, separator: str | None) -> str | None:
        separator = "\t" if separator in ("tab", "\\t") else separator
        usable = separator is None or (
            len(separator) == 1 and separator.isascii() and separator not in '"\r\n'
        )
        require(usable, "expected one character, or tab")
        return separator
