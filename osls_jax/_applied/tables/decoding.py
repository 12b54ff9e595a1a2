"""A file's bytes as text."""

import math

import charset_normalizer

_UNICODE = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be"]
# The other Latin code pages are left out, since a few labels cannot tell them from the first.
_CODE_PAGES = ["cp1252", "cp1251", "cp1253", "cp932", "gbk", "cp949", "cp950", "cp1255", "cp1256"]
_PLAUSIBLE = 0.2  # charset-normalizer's own limit on the part of a text that looks garbled


def decode(source: str, raw: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """Its text, and a note if a code page was guessed. UTF-8 is read as that, whatever is given."""
    allowed = [*_UNICODE[:3], encoding] if encoding else [*_UNICODE, *_CODE_PAGES]
    matches = charset_normalizer.from_bytes(raw, cp_isolation=allowed, threshold=math.inf)

    def doubt(match: charset_normalizer.CharsetMatch) -> tuple[bool, bool, float]:
        """A table has too few words to show its language, so the commonest encodings go first."""
        is_western = match.encoding == "cp1252" and match.chaos <= _PLAUSIBLE
        return not (match.bom or match.encoding == "utf_8"), not is_western, match.chaos

    if (best := min(matches, key=doubt, default=None)) is None:
        raise ValueError(
            f"{source} is not text in {encoding or 'a usual encoding'}; save it as UTF-8, or give "
            "--encoding, such as cp1250."
        )
    note = f"{source} was read as {best.encoding}; if names look wrong, give --encoding."
    return str(best), [] if encoding or best.encoding in _UNICODE else [note]
