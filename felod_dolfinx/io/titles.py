"""The lines above a table's numbers. Each is prose, or else is checked against what was read."""

import math
import re
from collections.abc import Collection
from pathlib import Path

from felod_dolfinx.runtime.exceptions import InputError, warn

_IS = r"[\s:=,;\"']*(?:of |is |by )?"
_NUMBER = r"[-+]?\.?\d"
#: What a line may say, what that is called, and the arguments that each show the user has seen it.
_STATEMENTS = [
    (
        rf"\b(factor|multipl\w*|mult|scal(?:e|ed|ing)|cnstnt|divided?|times|units?){_IS}{_NUMBER}"
        r"|(?<![\w.])(\d[\d.]*e[-+]?\d|10\s*(\^|\*\*))|\bin (thousands|millions)\b"
        r"|(?<!\d )(?<!\w)[x×*]\s*\d*(0|\.\d+)\b(?!\s*[x×])",
        "a factor",
        ("scale",),
    ),
    (
        r"\b(north|top)\w*[\s-]+(row[\s-]+)?(first|to (south|bottom)|down)"
        r"|\bfirst row\b.*\b(north|top)"
        r"|\b(flipped|transposed|upside|column[\s-]major|fortran order)|\b[yz] \w* ?fastest",
        "an order",
        ("axes", "format"),
    ),
    (
        rf"\b(no[\s_-]?data\w*|missing(?: values?)?|undef\w*|null|hnoflo){_IS}{_NUMBER}",
        "a mark for missing values",
        ("inactive",),
    ),
]
_COUNTS = [
    r"nx|ncols?|n?col(?:umn)?s",
    r"ny|nrows?|rows",
    r"nz|nlay(?:ers)?|layers",
    r"count|n?values|n?cells|n",
]
_EACH = "per|each|to a|on a|in a|thick"
_PRODUCT = (
    r"(?<![\w.])(\d{1,9})\s*(?:[x×]|by)\s*(\d{1,9})(?:\s*(?:[x×]|by)\s*(\d{1,9}))?(?![\w.])"
    r"(?!\s*(?:m|km|ft|feet|met\w+)\b)"
)
_LISTED = rf"\b(?:shape|dim\w*){_IS}[(\[]?(\d{{1,9}})[\s,;]+(\d{{1,9}})(?:[\s,;]+(\d{{1,9}}))?"


def check_prose(titles: list[str], path: Path, given: Collection[str] = ()) -> None:
    """Refuse a title that would change the values, unless one of the `given` arguments does."""
    for title in titles:
        title = title.strip()[:1000]
        for pattern, what, arguments in _STATEMENTS:
            if re.search(pattern, title, re.IGNORECASE) and not set(arguments) & set(given):
                remedy = f"Give it as `{arguments[0]}`" if "path" in given else "Apply it"
                raise InputError(
                    f"{path}: the line '{title[:60]}' seems to state {what}, which is not "
                    f"applied. {remedy}, or remove the line."
                )
        if re.search(
            r"(?i)\b(log(10|arithm\w*)?[\s_(-]*|ln[\s_(-]*)(k|t|perm\w*|cond\w*)\b", title
        ):
            warn(f"{path}: '{title[:60]}' speaks of logarithms. The values are taken as they are.")


def stated_counts(titles: list[str]) -> list[int | None]:
    """Return the cells along x, y and z, and in all, that some lines name."""
    text = "\n".join(title[:1000] for title in titles)
    counts = []
    for names in _COUNTS:
        match = re.search(rf"(?i)\b(?:{names})[ \t:=,;]+(\d{{1,9}})(?![\w.]|[ \t]*(?:to|-))", text)
        before = re.search(
            rf"(?i)(?<![\w.=:])(\d{{1,9}}) (?:{names})\b(?![ \t]*(?:[:=]|{_EACH}))", text
        )
        leads = before and len(before[0].split()[1]) > 3 and before[0].split()[1][0] not in "nN"
        found = before if leads else match
        counts.append(int(found[1]) if found else None)
    return counts


def check_counts(titles: list[str], shape: tuple[int, ...], total: int, path: Path) -> None:
    """Refuse a shape that the titles contradict."""
    *along, count = stated_counts(titles)
    fits = count in (None, total, math.prod(shape))
    fits &= all(stated in (None, own) for stated, own in zip(along, shape, strict=False))
    for title in titles:
        for pattern in (_PRODUCT, _LISTED):
            if match := re.search(pattern, title[:1000], re.IGNORECASE):
                stated = [int(n) for n in match.groups() if n and int(n) > 1]
                part, whole = sorted([stated, [n for n in shape if n > 1]], key=len)
                fits &= all(whole.count(n) >= part.count(n) for n in part)
    if not fits:
        raise InputError(
            f"{path}: the lines above the values ('{' / '.join(map(str.strip, titles))[:80]}') "
            f"contradict the shape {list(shape)}. Correct the shape or those lines."
        )
