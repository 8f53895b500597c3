"""From a file to a grid of text: compression, workbooks, encodings, separators, and values as text."""

import csv
import datetime as dt
import decimal
import functools
import gzip
import io
import json
import math
import re
import unicodedata
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer
import numpy as np
import pandas as pd

from fdejax._core.errors import FdejaxError, suggest
from fdejax._data.dates import date_parts
from fdejax._data.notes import Notes, listed
from fdejax._data.numbers import UNCOMPUTED, is_number

SIZE_LIMIT = 100_000_000  # bytes, after decompression: as text in memory, a table is some ten times that
EPOCH = dt.date(1899, 12, 30)  # day 0 of a spreadsheet's day numbers
SAMPLE = 300  # rows that show a file's layout: more than any title block, and few enough to be quick

_INVISIBLE = dict.fromkeys(map(ord, "\x1a\ufeff\u200b\u200e\u200f"))
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


class Cells(NamedTuple):
    """A file's rows that are not empty, as text, indexed by their line."""

    cells: pd.DataFrame
    widths: pd.Series  # the number of cells on each line, before padding
    separator: str | None = None
    epoch: dt.date = EPOCH


def tidy(cell: str) -> str:
    """The cell's text with Unicode and spaces normalised, and invisible characters removed."""
    return " ".join(unicodedata.normalize("NFC", cell).translate(_INVISIBLE).translate(_FULL_WIDTH).split())


def is_value(cell: str) -> bool:
    """Whether the cell is a number or a date, and so not a heading or a label."""
    return is_number(cell) or date_parts(cell) is not None


def read_cells(path: Path, sheet: str | int | None, encoding: str | None, notes: Notes) -> Cells:
    """The cells of a text file, gzipped or not, or of a workbook's sheet."""
    try:
        with path.open("rb") as file:
            source = gzip.GzipFile(fileobj=file) if file.peek().startswith(b"\x1f\x8b") else file
            content = source.read(SIZE_LIMIT + 1)
    except FileNotFoundError:
        remote = re.match(r"(https?|ftp):", str(path))
        raise FdejaxError("Download the file first." if remote else f"There is no such file as {path}.") from None
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise FdejaxError(f"It cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    _check_size(len(content))
    if content.startswith(b"PK\x03\x04"):
        return _chosen_sheet(_sheets(content), sheet, notes)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise FdejaxError("This is an old .xls workbook, or one with a password. Save it as .xlsx or as CSV.")
    if sheet is not None:
        raise FdejaxError("sheet= was given, but this is a text file and has no sheets.")
    text = re.sub(r"\r+\n?", "\n", _text(content, encoding, notes)).lstrip("\ufeff")
    if re.match(r"\s*(<[!?a-zA-Z]|[{\[]\s*[\"{\[]|%PDF)", text) or re.search(r"[\x01-\x08]|\0[^\0]\0", text[:4096]):
        raise FdejaxError(
            "This is not a table of text or an .xlsx workbook. If it was downloaded, fetch the raw CSV. If it is "
            "UTF-16 with no byte-order mark, pass encoding='utf-16-le' or 'utf-16-be'."
        )
    return _split(text.replace("\0", ""))


def _check_size(size: int) -> None:
    if size > SIZE_LIMIT:
        raise FdejaxError(f"It is above the limit of {SIZE_LIMIT / 1e6:g} MB. Cut it down: fit takes a DataFrame.")


def _text(content: bytes, encoding: str | None, notes: Notes) -> str:
    if encoding is not None:
        try:
            return content.decode(encoding)
        except (LookupError, TypeError):
            raise FdejaxError(f"encoding={encoding!r} is not known. Try 'utf-8', 'cp1252' or 'utf-16'.") from None
        except UnicodeError:
            raise FdejaxError(f"It is not {encoding} text. Pass the right encoding=.") from None
    # The detector scores text as prose, which a table is not, and garbles short files if it may choose any code page.
    candidates = [json.detect_encoding(content).removesuffix("-sig"), "cp1252"]
    readings = charset_normalizer.from_bytes(content, cp_isolation=candidates, threshold=math.inf)
    if (best := min(readings, key=lambda reading: reading.encoding == "cp1252", default=None)) is None:
        raise FdejaxError("It is not Unicode or Western text. Pass its encoding=, such as 'cp1250' or 'cp932'.")
    if best.encoding == "cp1252":
        notes.add("The text is not Unicode, and was taken for cp1252. Pass encoding= to settle that.", warn=True)
    return str(best)


def _separator(text: str) -> str:
    """The separator that leaves the most numbers and dates. Sniffers are misled by titles and decimal commas."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return declared[1]
    lines = [line for line in text.split("\n", SAMPLE)[:SAMPLE] if line.strip()]
    # A quoted cell is one value or one word, whatever it holds.
    lines = [re.sub(r'"([^"]*)"', lambda quoted: "0" if is_value(tidy(quoted[1])) else "x", line) for line in lines]

    def score(separator: str | None) -> tuple[int, int]:
        rows = [row[:50] for line in lines if len(row := line.split(separator)) > 1]
        return sum(is_value(tidy(cell)) for row in rows for cell in row), len(rows)

    (values, rows), best = max(((score(separator), separator) for separator in "\t;,|"), key=lambda pair: pair[0])
    return " " if rows < len(lines) and values < min(len(lines), score(None)[0]) else best  # cells hold spaces too


def _split(text: str) -> Cells:
    """Split text into cells. Unlike pandas, `csv` gives each row's line and width."""
    separator = _separator(text)
    lines = [f"{line.strip(' ')}\n" for line in (text.replace("\t", " ") if separator == " " else text).split("\n")]
    reading = functools.partial(csv.reader, delimiter=separator, skipinitialspace=True)
    reader, rows, line, tidied = reading(lines), {}, 1, functools.cache(tidy)
    usual_limit = csv.field_size_limit(SIZE_LIMIT)  # a column of geometry passes the usual limit
    try:
        for row in reader:
            if "\n" in "".join(row):  # a stray quote would swallow the rows below, so read the row again strictly
                next(reading(lines[line - 1 : reader.line_num], strict=True))
            rows[line], line = tuple(map(tidied, row)), reader.line_num + 1
    except csv.Error:
        raise FdejaxError(f"Line {line} opens a quote that is not closed at the end of its cell.") from None
    finally:
        csv.field_size_limit(usual_limit)
    cells = _grid(rows)
    return Cells(cells, pd.Series([len(rows[line]) for line in cells.index], cells.index), separator)


def _grid(rows: dict[int, tuple[str, ...]]) -> pd.DataFrame:
    """The rows that are not empty, padded to one width and indexed by their line."""
    width = max(map(len, rows.values()), default=0)
    filled = {line: row + ("",) * (width - len(row)) for line, row in rows.items() if any(row)}
    return pd.DataFrame(list(filled.values()), pd.Index(list(filled), name="line"), dtype=object)


def _chosen_sheet(sheets: dict[str, Cells], sheet: str | int | None, notes: Notes) -> Cells:
    names = list(sheets)
    if sheet is None:
        tables = [n for n in names if (sheets[n].cells.head(SAMPLE).map(is_value).sum(axis=1) > 1).sum() > 1]
        if len(tables) > 1:
            raise FdejaxError(f"Several sheets hold tables: {listed(tables)}. Pick one, as in sheet={tables[0]!r}.")
        sheet = max(tables or names, key=lambda name: len(sheets[name].cells))
        if len(names) > 1:
            notes.add(f"The sheet {sheet!r} was read. The others hold no table.")
    if sheet not in [*names, *range(len(names))]:
        raise FdejaxError(f"There is no sheet {sheet!r}. {suggest(sheet, names)}")
    return sheets[sheet if isinstance(sheet, str) else names[int(sheet)]]


def _sheets(content: bytes) -> dict[str, Cells]:
    """Each sheet's cells, by openpyxl. `pandas.read_excel` would read #REF! and uncomputed formulas as missing."""
    import openpyxl  # slow to import, and most files are text

    try:
        _check_size(sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist()))
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles and extensions, which we skip
            books = [openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=f) for f in (True, False)]
            sheets = {}
            for stored, typed in zip(books[0].worksheets, books[1].worksheets, strict=True):
                stored.reset_dimensions()  # some programs state a wrong extent
                typed.reset_dimensions()
                rows = (tuple(map(_cell_text, *pair)) for pair in zip(stored.rows, typed.rows, strict=True))
                cells = _grid(dict(enumerate(rows, 1)))
                sheets[stored.title] = Cells(cells, pd.Series(cells.shape[1], cells.index), epoch=books[0].epoch.date())
            return sheets
    except FdejaxError:
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or spreadsheet layer, each in its own way
        raise FdejaxError(f"It is a zip archive, but not a readable .xlsx workbook ({error}).") from None


def _cell_text(stored: Any, typed: Any) -> str:
    value = stored.value
    if value is None:  # a formula that was computed as "" has the type "str"
        return UNCOMPUTED if typed.data_type == "f" and stored.data_type != "str" else ""
    if isinstance(value, dt.date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float) and not value.is_integer():
        # 1.234 is written as 1234e-3, which is exact and has no mark that could pass for a thousands separator.
        sign, digits, exponent = decimal.Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return tidy(value) if isinstance(value, str) else str(int(value) if isinstance(value, float) else value)


def cell_of(value: Any) -> str:
    """A value as a file would spell it. A period becomes its first and last day, and a duration its days."""
    value = pd.Timestamp(value) if isinstance(value, np.datetime64) else value
    if pd.isna(value) is True:
        return ""
    if isinstance(value, pd.Period):
        first, last = value.start_time, value.end_time
        return cell_of(first) if first.date() == last.date() else f"{first.date()}/{last.date()}"
    if isinstance(value, dt.timedelta):
        return repr(value / dt.timedelta(1))
    return value.isoformat() if isinstance(value, dt.date) else tidy(str(value))
