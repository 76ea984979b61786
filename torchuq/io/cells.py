"""Files as rows of text cells, whatever their format, encoding and separator."""

import codecs
import csv
import io
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from torchuq._core.errors import InputError, suggestion
from torchuq._core.limits import TABLE_BYTES, check_limit

Row = tuple[int, list[Any]]  # The line number, and the cells: text, or floats where the format stores numbers.
_NUMBER_LIKE = re.compile(r"[+\-−]?(\d[\d.,'’ \xa0\u202f]*|[.,]\d+)([eEdD][+-]?\d+)?")


def looks_numeric(cell: Any) -> bool:
    """Whether a cell is a number under some convention."""
    return isinstance(cell, float) or bool(_NUMBER_LIKE.fullmatch(cell))


def read_bytes(path: Path, limit: int) -> bytes:
    """A file's content, or an error that names it."""
    try:
        check_limit(f"bytes from {path}", path.stat().st_size, limit, "use a smaller file")
        return path.read_bytes()
    except FileNotFoundError:
        near = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"{path} does not exist" + (f": {suggestion(path.name, near)}" if near else "")) from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """Text with plain line ends. Without a mark it is UTF-8 if it can be, else Windows' Western code page."""
    if encoding is None:
        if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            encoding = "utf-32"
        elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = "utf-16"
        elif content[:400].count(0) > len(content[:400]) // 4:
            encoding = "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(f"{path} cannot be read as {encoding}: {error}") from None
        text = content.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_rows(path: Path, delimiter: str | None, encoding: str | None, sheet: str | None) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator between their cells."""
    content, suffix = read_bytes(path, TABLE_BYTES), path.suffix.lower()
    try:
        if suffix in (".npy", ".npz"):
            rows, delimiter = _array_rows(content), ""
        elif content.startswith(b"PK\x03\x04"):
            rows, delimiter = _sheet_rows(content, sheet), ""
        else:
            rows, delimiter = _text_rows(decode(content, path, encoding), delimiter)
    except (ValueError, KeyError, OSError, EOFError, csv.Error, zipfile.BadZipFile) as error:
        raise InputError(f"{path} cannot be read as a table: {error}") from None
    return [(line, cells) for line, cells in rows if any(cell != "" for cell in cells)], delimiter


def _check_unpacked(content: bytes) -> None:
    if content.startswith(b"PK"):
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        check_limit("bytes once unpacked", size, TABLE_BYTES, "use a smaller file")


def _array_rows(content: bytes) -> list[Row]:
    _check_unpacked(content)
    loaded = np.load(io.BytesIO(content), allow_pickle=False)
    if isinstance(loaded, np.ndarray) and not loaded.dtype.names:
        if loaded.ndim not in (1, 2) or loaded.dtype.kind not in "biuf":
            raise ValueError(f"it holds {loaded.dtype} of shape {loaded.shape}, and not columns of real numbers")
        return list(enumerate(loaded.reshape(len(loaded), -1).astype(float).tolist(), 1))
    columns = {name: loaded[name] for name in (loaded.dtype.names if isinstance(loaded, np.ndarray) else loaded) or ()}
    if any(column.ndim != 1 or column.dtype.kind not in "biufU" for column in columns.values()):
        raise ValueError("each of its arrays must be one column of real numbers or text")
    cells = [(column if column.dtype.kind == "U" else column.astype(float)).tolist() for column in columns.values()]
    body = [(i + 1, [c[i] if i < len(c) else "" for c in cells]) for i in range(max(map(len, cells), default=0))]
    return [(0, list(columns)), *body]


def _sheet_rows(content: bytes, sheet: str | None) -> list[Row]:
    import openpyxl

    _check_unpacked(content)
    book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    used = [page.title for page in book.worksheets if page.max_row > 1] or book.sheetnames[:1]
    if (sheet is None and len(used) > 1) or (sheet is not None and sheet not in book.sheetnames):
        raise ValueError(f"say which sheet with the option sheet: {suggestion(sheet, book.sheetnames)}")
    return [
        (line, [float(v) if type(v) in (int, float) else "" if v is None else str(v).strip() for v in values])
        for line, values in enumerate(book[sheet or used[0]].iter_rows(values_only=True), 1)
    ]


def _text_rows(text: str, delimiter: str | None) -> tuple[list[Row], str]:
    if "\0" in text:
        raise ValueError("it is not text. Save it as CSV or xlsx")
    lines = text.split("\n")
    if hint := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        delimiter, lines[0] = delimiter or hint[1], ""
    delimiter = delimiter or _separator([line for line in lines if line.strip() and line.lstrip()[0] != "#"][-200:])
    if delimiter == " ":
        wide = any(re.search(r"\S {2,}\S", line) for line in lines)
        width = len(next((line for line in reversed(lines) if line.strip()), "").split())
        # A name with a space in it is told from two names by the wider gaps between the columns.
        split = [
            line.split() if not wide or len(line.split()) <= width else re.split(r"\s{2,}", line.strip())
            for line in lines
        ]
        return list(enumerate(split, 1)), delimiter
    if len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, got {delimiter!r}")
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows = []
    for cells in reader:
        if any("\n" in cell for cell in cells) and reader.line_num == len(lines):
            raise ValueError("a quotation mark is opened and never closed")
        rows.append((reader.line_num, [cell.strip() for cell in cells]))
    return rows, delimiter


def _separator(lines: list[str]) -> str:
    """The first candidate that most lines hold. A comma comes late, since it may be a decimal mark."""
    bare = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    data = [line for line in bare if re.search(r"\d", line)][-max(len(bare) // 2, 1) :] or bare
    for candidate in "\t;|":
        if 2 * sum(candidate in line for line in data) > len(data):
            return candidate
    words = [line.split() for line in data]
    aligned = all(len(row) > 1 for row in words) and not any(re.search(r",\s|\s,", line) for line in data)
    plain = not any("," in line for line in data) or all(looks_numeric(word) for row in words for word in row)
    return " " if aligned and plain else ","
