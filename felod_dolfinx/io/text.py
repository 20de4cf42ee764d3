"""The one place where text files are opened and decoded, and where their numbers are read."""

import codecs
import contextlib
import gzip
import re
import zlib
from pathlib import Path

import chardet
import numpy as np

from felod_dolfinx.io.signatures import refuse_by_content, refuse_by_suffix
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError

MAX_BYTES = 2**30
MAX_VALUES = 100_000_000

_UNICODE = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
_SPELLINGS = str.maketrans({"d": "e", "D": "e", "\N{MINUS SIGN}": "-", "_": "?"})
_BARE_EXPONENT = re.compile(r"(\.\d+)([+-]\d{3})$")  # Fortran drops the E before three digits


def read_bytes(path: Path, *, head: bool = False) -> bytes:
    """Return a file's content or only its `head`, unpacked if it is gzipped."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"Cannot read {path}: it is not a regular file.")
        with path.open("rb") as raw:
            packed = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            stream, parts = gzip.GzipFile(fileobj=raw) if packed else raw, list[bytes]()
            if head:
                return stream.read(4096)
            while part := stream.read(2**24):
                parts.append(part)
                if len(parts) * 2**24 > MAX_BYTES:
                    raise InputError(f"{path} is larger than the limit of 1 GiB. Use a .npy file.")
    except InputError:
        raise
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is a truncated or damaged gzip file ({error}).") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {path}: {cause}. Check the path.") from None
    return b"".join(parts)


def decode(data: bytes, path: Path, *, names_matter: bool = False) -> str:
    """Decode UTF-8, -16 or -32 and end all lines with a line feed.

    Other code pages agree on digits and keywords, so they pass unless `names_matter`.
    """
    refuse_by_content(data, path)
    data = data.removeprefix(codecs.BOM_UTF8)
    encoding = chardet.detect(
        data.rstrip(b"\x1a"), max_bytes=MAX_BYTES, include_encodings=[*_UNICODE, "latin-1"]
    )["encoding"]
    if encoding is None or "\0" in (text := data.decode(encoding, "replace")):
        refuse_by_suffix(path)
        raise InputError(f"{path} is a binary file, not text. Save it as text.")
    if names_matter and encoding.lower() not in _UNICODE:
        raise InputError(f"{path}: the text is not UTF-8. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a").lstrip("\ufeff")


def read_text(path: Path, *, names_matter: bool = False) -> str:
    """Return a text file's content; see `decode`."""
    return decode(read_bytes(path), path, names_matter=names_matter)


def as_number(word: str) -> float | None:
    """Return the number that a word spells, Fortran's exponents included, or None."""
    try:
        return float(_BARE_EXPONENT.sub(r"\1e\2", word.translate(_SPELLINGS)))
    except ValueError:
        return None


def repeat_of(word: str, where: str, most: int = MAX_VALUES) -> tuple[int, str]:
    """Split ``count*value`` into its parts; a plain word has the count 1."""
    count, star, value = word.partition("*")
    if not star:
        return 1, word
    if not (count.isascii() and count.isdigit()) or not count.strip("0"):
        raise InputError(f"{where}: '{word[:40]}' is not a number or a repeat such as 100*0.5.")
    if len(count) > 12 or int(count) > most:
        raise InputError(
            f"{where}: the repeat count {count[:40]} is above the limit of {most} values."
        )
    return int(count), value


def _plainly(words: list[str]) -> Array | None:
    """Return the numbers if all words are in the common spelling, and else None."""
    with contextlib.suppress(ValueError):
        if "_" not in "".join(words):
            return np.array(words, dtype=np.float64)
    return None


def to_numbers(words: list[str], where: str, *, default: float | None = None) -> Array:
    """Turn words into numbers, expanding repeats. One with no value takes the `default`."""
    if (values := _plainly(words)) is not None:
        return values
    counts, rests = np.ones(len(words), dtype=np.int64), list(words)
    for index in [index for index, word in enumerate(words) if "*" in word]:
        counts[index], rests[index] = repeat_of(words[index], where)
    if (values := _plainly(rests)) is None:
        values = np.empty(len(words))
        for index, (word, rest) in enumerate(zip(words, rests, strict=True)):
            if (value := as_number(rest) if rest else default) is None:
                cause = (
                    "is not a number" if rest else "leaves values to a default, and there is none"
                )
                raise InputError(f"{where}: entry {index + 1}, '{word[:40]}', {cause}. Correct it.")
            values[index] = value
    if counts.sum() > MAX_VALUES:
        raise InputError(
            f"{where}: the repeats give {counts.sum()} values; the limit is {MAX_VALUES}."
        )
    return np.repeat(values, counts)
