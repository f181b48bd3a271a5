"""From a path to text: gzip, size limits, encodings and line ends, for every reader."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Iterator

from dopd_torch.readers.messages import FilePath, Refusal

MAX_BYTES = 256 * 2**20
MAX_LINES = 6_000_000
MAX_LINE_LENGTH = 4_000_000

_GZIP_SIGNATURE = b"\x1f\x8b"
_OTHER_FORMATS = {
    b"PK\x03\x04": ("a workbook or zip archive", "save the sheet as CSV, or unpack the archive"),
    b"\xd0\xcf\x11\xe0": ("an Excel workbook", "save the sheet as CSV"),
    b"MATLAB 5.0 MAT": ("a MAT-file", "write it as a .m file with MATPOWER's savecase"),
    b"MATLAB 7.3 MAT": ("a MAT-file", "write it as a .m file with MATPOWER's savecase"),
    _GZIP_SIGNATURE: ("gzip data inside gzip data", "unpack it once"),
    b"\xfd7zXZ": ("an xz archive", "unpack it first"),
    b"BZh9": ("a bzip2 archive", "unpack it first"),
    b"version https://git-lfs": ("a Git LFS pointer", "fetch the data with git lfs pull"),
}
# The mark of UTF-32-LE starts with that of UTF-16-LE, so it comes first.
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace") for byte in range(128, 256)
}
# What stands above JSON that was annotated, or pasted from a chat or a wiki.
_JSON_PREAMBLE = re.compile(r"(?:\s*+(?://|#|```).*+){,200}+")
_JSON_START = re.compile(
    _JSON_PREAMBLE.pattern + r"""\s*+(?:\{\s*+["'}]|\[\s*+(?:[][{"]|[-0-9.]++\s*+[],]))"""
)
_TOP_LINES = re.compile(r"(?:.*+\n?){,200}")
# In JSON no line starts with a bare word, and an object is followed by a key or another object.
_TABLE_LINE = re.compile(
    r"""\n[ \t,]*+(?!true|false|null|NaN|Infinity)[^][\s0-9"'`{}:/-]"""
    r'|\}[ \t,;]*+\n\s*+(?:[0-9]|"[^"\n]*+"(?!\s*+:))'
)


def read_text(path: FilePath) -> tuple[str, list[str]]:
    """The file's text with "\\n" line ends, and a note if its encoding was a guess."""
    text, notes = _decode(_read_bytes(path))
    if (zero := text.find("\0")) >= 0:
        line = text.count("\n", 0, zero) + 1
        fix = "remove all zero bytes, or export the data again as text"
        raise Refusal("a zero byte, which no text has", fix, line)
    if re.match(r"\s*+<(?:!doctype html|html|\?xml)", text, re.I):
        fix = "download the raw file, or export the data as plain text"
        raise Refusal("this is a web page or XML", fix)
    # Joined files have byte-order marks in the middle, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    # Python's csv module writes "\r\r\n" on Windows unless told otherwise.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise Refusal("the file is empty", "save it again with its data")
    if text.count("\n") > MAX_LINES:
        raise Refusal(f"over the limit of {MAX_LINES:,} lines", "use a part of it")
    return text, notes


def is_json(text: str) -> bool:
    """Whether the text is meant as JSON, valid or not. A table under a line of JSON is not."""
    start = _JSON_START.match(text)
    top = start and _TOP_LINES.match(text, start.end() - 1, MAX_LINE_LENGTH + 1000)
    return top is not None and not _TABLE_LINE.search(top[0])


def bare_json(text: str) -> str:
    """The text without comments above it or a code fence around it, line for line."""
    text = _JSON_PREAMBLE.sub(lambda preamble: "\n" * preamble[0].count("\n"), text, count=1)
    return text.rstrip().removesuffix("```")


def iterate_lines(text: str) -> Iterator[str]:
    """Lines with their ends, one at a time: a list of them is several times the text's size."""
    for number, match in enumerate(re.finditer(r".+\n?|\n", text), start=1):
        line = match.group()
        if len(line) > MAX_LINE_LENGTH:
            cause = f"the line is over the limit of {MAX_LINE_LENGTH:,} characters"
            raise Refusal(cause, "put each row on its own line", number)
        yield line


def _read_bytes(path: FilePath) -> bytes:
    location = os.path.expanduser(path)
    if os.path.isdir(location):
        raise Refusal("this is a folder", "name a file in it")
    try:
        with open(location, "rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == _GZIP_SIGNATURE else file
            content = stream.read(MAX_BYTES + 1)
    except FileNotFoundError:
        fix = "check the path" if os.path.isabs(location) else f"paths start from {os.getcwd()}"
        raise Refusal("no such file", fix) from None
    except PermissionError:
        raise Refusal("permission denied", "make the file readable") from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        fix = "get a whole copy, or pack the original again"
        raise Refusal("the gzip data is damaged or cut off", fix) from None
    except (OSError, ValueError) as error:
        raise Refusal(f"cannot be read ({error})", "check the path") from None
    if len(content) > MAX_BYTES:
        cause = f"over the limit of {MAX_BYTES // 2**20} MiB, unpacked"
        raise Refusal(cause, "use a part of it")
    if content[257:263] in (b"ustar\0", b"ustar "):
        raise Refusal("this is a tar archive, not text", "unpack it first")
    for signature, (kind, fix) in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise Refusal(f"this is {kind}, not text", fix)
    return content


def _decode(content: bytes) -> tuple[str, list[str]]:
    encoding = _evident_encoding(content)
    try:
        return content.decode(encoding or "utf-8"), []
    except UnicodeDecodeError as error:
        if encoding:
            line = content[: error.start].decode(encoding, "replace").count("\n") + 1
            cause = f"the text is not valid {encoding.upper()}"
            raise Refusal(cause, "retype that line, and save as UTF-8", line) from None
    # A wrong code page changes how names look, but no number.
    note = "Read bytes that are not UTF-8 as Windows-1252; if names look wrong, save as UTF-8."
    valid = content.decode("utf-8", "ignore")
    stray_bytes = len(content) - len(valid.encode())
    if len(valid) - len(valid.encode("ascii", "ignore")) >= stray_bytes:  # UTF-8 for the most part
        return content.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES), [note]
    return content.decode("cp1252", "backslashreplace"), [note]


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKED_ENCODINGS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of each ASCII character.
    start = content[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
