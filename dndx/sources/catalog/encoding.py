"""The text of a catalog, in whichever encoding it was saved."""

import codecs
import logging
import re
from collections.abc import Callable

from dndx.errors import DndxError, UsageError

logger = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp949", "cp950", "cp1253", "cp1254"),
    *("cp1255", "cp1256", "cp1257", "cp874", "cp850", "mac_roman"),
)


def decode(
    content: bytes, url: str, encoding: str | None, files_found: Callable[[str], int]
) -> str:
    """A file does not name its code page. The one in which most of its paths exist is taken."""
    if declared := encoding or _unicode_form(content):
        try:
            return content.decode(declared).lstrip("\ufeff")
        except LookupError:
            raise UsageError(f"{declared!r} is no encoding; try utf-8 or cp1252.") from None
        except UnicodeError as error:
            raise DndxError(f"{url} is not {declared} text: {error}. Save it as UTF-8.") from None
    readings = {page: text for page in _CODE_PAGES if (text := _try(content, page))}
    found = {page: files_found(text) for page, text in readings.items()}
    page = max(found, key=found.__getitem__)
    if found[page] <= 0:
        lines = enumerate(readings[page].splitlines(), 1)
        number, line = next((n, text) for n, text in lines if not text.isascii())
        word = re.findall(r"[^,;\t\s]*[^\0-\x7f][^,;\t\s]*", line)
        logger.warning(
            "%s is not UTF-8. It is read as %s, in which line %d has %r. If that is wrong, give "
            "--encoding or save it as UTF-8.",
            *(url, page, number, (word or [line])[0][:60]),
        )
    return readings[page]


def _unicode_form(content: bytes) -> str | None:
    if marked := next((name for mark, name in _MARKS if content.startswith(mark)), None):
        return marked
    head = content[:400]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8" if _try(content, "utf-8") is not None else None


def _try(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding)
    except UnicodeError:
        return None
