"""From a file's bytes to rows of text: compression, workbooks, encodings and separators."""

import codecs
import csv
import datetime as dt
import decimal
import functools
import gzip
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer

from fdejax._core.errors import FdejaxError, suggest
from fdejax._data.dates import spelling
from fdejax._data.notes import Notes, listed
from fdejax._data.numbers import is_number

SIZE_LIMIT = 100_000_000  # bytes, after decompression

_SEPARATORS = ("\t", ";", ",", "|")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = dict.fromkeys(map(ord, "\0\x1a\ufeff\u200b\u200e\u200f"))
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


class Row(NamedTuple):
    line: int
    cells: list[str]


def tidy(cell: str) -> str:
    """The cell with one spelling for each letter and space, and nothing invisible."""
    return " ".join(unicodedata.normalize("NFC", cell).translate(_INVISIBLE).translate(_FULL_WIDTH).split())


def is_value(cell: str) -> bool:
    return is_number(cell) or spelling(cell) is not None


def read_rows(path: Path, sheet: str | int | None, encoding: str | None, notes: Notes) -> tuple[list[Row], str | None]:
    """The rows that are not empty, and the separator (None for a workbook)."""
    content = _content(path)
    if content.startswith(b"PK\x03\x04"):
        return _workbook_rows(content, sheet, notes), None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise FdejaxError("This is an old .xls workbook, or one with a password. Save it as .xlsx or as CSV.")
    if sheet is not None:
        raise FdejaxError("sheet= was given, but this is a text file and has no sheets.")
    text = re.sub(r"\r+\n|\r", "\n", _decode(content, encoding, notes)).lstrip("\ufeff")
    if re.match(r"\s*(<[!?a-zA-Z]|[{\[]\s*[\"{\[]|%PDF)", text) or re.search(r"[\x01-\x08]", text[:4096]):
        raise FdejaxError("This is not a table of text or an .xlsx workbook. If it was downloaded, fetch the raw CSV.")
    separator = _separator(text)
    return _filled(_split(text, separator)), separator


def _content(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(SIZE_LIMIT + 1)
        if content.startswith(b"\x1f\x8b") and len(content) <= SIZE_LIMIT:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(SIZE_LIMIT + 1)
    except FileNotFoundError:
        remote = re.match(r"(https?|ftp):", str(path))
        raise FdejaxError("Download the file first." if remote else f"There is no such file as {path}.") from None
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise FdejaxError(f"It cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    _check_size(len(content))
    return content


def _check_size(size: int) -> None:
    if size > SIZE_LIMIT:
        raise FdejaxError(
            f"It holds more than the limit of {SIZE_LIMIT / 1e6:g} MB. Cut it down with pandas: fit takes a DataFrame."
        )


def _filled(rows: Iterable[tuple[int, Iterable[str]]]) -> list[Row]:
    shared = functools.cache(tidy)  # equal cells become one object
    tidied = (Row(line, [shared(cell) for cell in cells]) for line, cells in rows)
    return [row for row in tidied if any(row.cells)]


def _decode(content: bytes, encoding: str | None, notes: Notes) -> str:
    encoding = encoding or next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    head = content[:4096]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except (LookupError, TypeError):
        raise FdejaxError(f"encoding={encoding!r} is not known. Try 'utf-8', 'cp1252' or 'utf-16'.") from None
    except UnicodeError:
        if encoding is not None:
            raise FdejaxError(f"It is not {encoding} text. Pass the right encoding=.") from None
    guess = _legacy_encoding(content)
    notes.add(f"The text is not UTF-8 and was read as {guess}. If names look wrong, pass encoding=.")
    return content.decode(guess, errors="replace")


def _legacy_encoding(content: bytes) -> str:
    foreign = re.findall(rb"[\x80-\xff]+", content[:1_000_000])
    # Western text has its accents one or two at a time, which is too little for statistics to go on.
    if all(len(run) <= 2 for run in foreign) and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", b"".join(foreign)):
        return "cp1252"
    lines = [line for line in content[:1_000_000].splitlines() if not line.isascii()]
    common = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1256", "cp932", "gb18030", "cp949", "big5", "cp850"]
    best = charset_normalizer.from_bytes(b"\n".join(lines), cp_isolation=common).best()
    return best.encoding if best else "cp1252"


def _separator(text: str) -> str:
    """The separator that leaves the most numbers and dates. Spaces are the last resort, as cells hold them too."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return declared[1]
    lines = [line for line in itertools.islice(io.StringIO(text), 300) if line.strip()]

    def values(separator: str) -> int:
        rows = (line.split() if separator == " " else _split_line(line, separator) for line in lines)
        return sum(is_value(tidy(cell)) for row in rows if len(row) > 1 for cell in row[:50])

    def evenness(separator: str) -> int:
        return sum(separator in line for line in lines)

    scores = {separator: (values(separator), evenness(separator)) for separator in _SEPARATORS}
    best = max(scores, key=lambda separator: scores[separator])
    return " " if scores[best][1] < len(lines) and scores[best][0] < min(len(lines), values(" ")) else best


def _split_line(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    lines = io.StringIO(text).readlines()
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    while (done := reader.line_num) < len(lines):
        try:
            cells = next(reader)
        except csv.Error:
            # Text after a closing quote is harmless. A quote left open would swallow the rows below it.
            cells = _split_line(lines[done], separator)
            if reader.line_num > done + 1 or not cells:
                raise FdejaxError(f"Line {done + 1} opens a quote that is not closed, or is far too long.") from None
        yield done + 1, cells


def _workbook_rows(content: bytes, sheet: str | int | None, notes: Notes) -> list[Row]:
    sheets = _sheets(content)
    names = list(sheets)
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return sheets[names[sheet]]
    if sheet is not None:
        if sheet not in names:
            raise FdejaxError(f"There is no sheet {sheet!r}. {suggest(sheet, names)}")
        return sheets[str(sheet)]
    tables = [name for name in names if sum(sum(map(is_value, row.cells)) > 1 for row in sheets[name][:300]) > 1]
    if len(tables) > 1:
        raise FdejaxError(f"Several sheets hold tables: {listed(tables)}. Pick one, as in sheet={tables[0]!r}.")
    chosen = tables[0] if tables else max(names, key=lambda name: len(sheets[name]))
    if len(names) > 1:
        notes.add(f"The sheet {chosen!r} was read. The others hold no table.")
    return sheets[chosen]


def _sheets(content: bytes) -> dict[str, list[Row]]:
    import openpyxl  # slow to import, and most files are text

    try:
        _check_size(sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            stored, typed = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=flag) for flag in (True, False)
            )
            sheets = {}
            for page, formulas in zip(stored.worksheets, typed.worksheets, strict=True):
                page.reset_dimensions()  # some programs state a wrong extent
                formulas.reset_dimensions()
                pairs = zip(page.values, formulas.values, strict=True)
                sheets[page.title] = _filled(enumerate((map(_cell_text, *pair) for pair in pairs), 1))
            return sheets
    except FdejaxError:
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or spreadsheet layer, each in its own way
        raise FdejaxError(f"It is a zip archive, but not a readable .xlsx workbook ({error}).") from None


def _cell_text(value: Any, formula: Any) -> str:
    if value is None:
        # A formula that was never computed must not pass for an empty cell. One that gives "" is stored the same way.
        return formula if isinstance(formula, str) and '""' not in formula else ""
    if isinstance(value, dt.date):
        return value.isoformat()[:10]
    if isinstance(value, float) and not value.is_integer():
        # 1.234 as 1234e-3: exact, and with no mark that could be taken for a thousands separator.
        sign, digits, exponent = decimal.Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return str(int(value) if isinstance(value, float) else value)
