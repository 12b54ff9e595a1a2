"""A file's bytes as text, in whatever encoding it was saved."""

import codecs
import re
from pathlib import Path

import charset_normalizer

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"%PDF")
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]


def read_text(path: Path, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be guessed. A byte-order mark always decides."""
    raw, notes = path.read_bytes(), []
    if raw.startswith(_NOT_TEXT):
        raise ValueError(f"{path} is a workbook, archive or other binary file; save it as CSV.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) // 4:
        encoding = "utf-16-be" if raw[:400:2].count(0) > raw[1:400:2].count(0) else "utf-16-le"
    if encoding is None and (encoding := _code_page(raw)):
        notes.append(f"{path} was read as {encoding}; if names look wrong, give --encoding.")
    try:
        return raw.decode(encoding or "utf-8"), notes
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        problem = f"this is not {encoding or 'UTF-8'} text; mend the row, or give --encoding"
        raise ValueError(f"{path}, row {line}: {problem}.") from None
    except LookupError:
        raise ValueError(f"--encoding is {encoding!r}; give one like utf-8 or cp1250.") from None


def _code_page(raw: bytes) -> str | None:
    """The likeliest Windows code page, or None for UTF-8, even if that has a damaged byte.

    A wrong guess garbles names, but changes no number.
    """
    as_utf8 = re.findall(r"[^\x00-\x7f]", raw.decode("utf-8", "replace"))
    if 4 * as_utf8.count("\ufffd") <= len(as_utf8):
        return None
    # Detectors confuse the Latin code pages on a few labels. Only other scripts come in runs.
    if not re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f][@-~]){2}", raw):
        return "cp1252"
    words = b" ".join(dict.fromkeys(re.findall(rb"[@-\xff]*[\x80-\xff][@-\xff]*", raw)))
    best = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding
