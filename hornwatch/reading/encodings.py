"""Text in any encoding as UTF-8, a block at a time."""

import codecs
import re
from collections.abc import Iterable, Iterator

import numpy as np

from anomaly_protocols.errors import DataError, quoted, warn
from hornwatch.reading.source import unreadable

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WESTERN = "cp1252"


def count_of(character: str, block: bytes) -> int:
    """Several times faster than `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(character)))


def utf8_blocks(
    blocks: Iterable[bytes], name: str, encoding: str | None, *, lenient: bool = False
) -> Iterator[bytes]:
    """Without a byte-order mark. With `lenient`, bytes that are no text are replaced, so only their line is lost."""
    decoder, may_be_legacy, lines = None, False, 1
    for block in blocks:
        is_first = decoder is None and bool(block)
        if is_first:
            encoding = next(
                (e for mark, e in _MARKS if block.startswith(mark)), encoding or _unmarked_utf16(block)
            )
            may_be_legacy, encoding = encoding is None, encoding or "utf-8"
            decoder = codecs.getincrementaldecoder(encoding)("replace" if lenient else "strict")
        if decoder is not None and not (
            encoding == "utf-8" and block.isascii() and not decoder.getstate()[0]
        ):
            if may_be_legacy and _is_legacy(block, name, lines, lenient):
                encoding, decoder = _WESTERN, codecs.getincrementaldecoder(_WESTERN)(decoder.errors)
            may_be_legacy = False
            try:
                block = decoder.decode(block).encode()
            except UnicodeError as error:
                lines += block.count(b"\n", 0, getattr(error, "start", 0))
                raise unreadable(
                    name, f"line {lines} is not {encoding} text; name its encoding with --encoding"
                ) from None
        if b"\0" in block and not lenient:
            lines += block.count(b"\n", 0, block.index(b"\0"))
            raise unreadable(name, f"line {lines} holds a zero byte, so it is no text, or is damaged")
        lines += count_of("\n", block)
        yield block.removeprefix(codecs.BOM_UTF8) if is_first else block
    if decoder is not None and decoder.getstate()[0]:
        if not lenient:
            raise unreadable(
                name, "it ends in the middle of a character; if it is whole, give its --encoding"
            )
        yield decoder.decode(b"", final=True).encode()


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    return None if 4 * abs(odd - even) <= len(start[:400]) else "utf-16-le" if odd > even else "utf-16-be"


def _is_legacy(block: bytes, name: str, line: int, lenient: bool) -> bool:
    """Western text has accents here and there. Other scripts come in runs, and their code page cannot be told."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(block)
    except UnicodeDecodeError as error:
        at = error.start
    else:
        return False
    # Where most of the accents are UTF-8, the odd byte is damage.
    rest = block[at : at + 100_000].decode(errors="replace")
    if (
        not block[:at].isascii()
        or b"\0" in block
        or len(re.findall("[^\0-\x7f]", rest)) > 2 * rest.count("\ufffd")
    ):
        return False
    line += block.count(b"\n", 0, at)
    runs = re.findall(rb"[\x80-\xff]+", block[at : at + 100_000])
    if 3 * sum(len(run) for run in runs if len(run) > 2) > sum(map(len, runs)) and not lenient:
        raise DataError(
            "ambiguous_format",
            f"{name}, line {line} is not UTF-8; name its code page, as in --encoding cp1251",
        )
    example = re.split(r"[\r\n]", block[max(0, at - 12) : at].decode())[-1] + block[
        at : at + 12
    ].splitlines()[0].decode(_WESTERN, "replace")
    warn(f"{name} is not UTF-8, and is read as {_WESTERN}; if {quoted(example)} is wrong, give --encoding")
    return True
