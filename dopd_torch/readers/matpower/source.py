"""Splits MATLAB or Octave source into statements, without its comments."""

import re
from collections.abc import Iterator
from urllib.parse import quote

from dopd_torch.readers.messages import Refusal
from dopd_torch.readers.tables.text import iterate_lines

# Stands for the end of a continued line: white space to the parser, but still a line to count.
CONTINUED = "\r"
# A quote straight after a value is a transpose, not the start of a string.
_STRING_OR_COMMENT = re.compile(
    r"""(?<![\w\])}.'])'(?:[^'\n]|'')*+'|"[^"\n]*+"|[%#].*|\.\.\..*\n?"""
)
_BRACKET = re.compile(r"[][(){}]")
_BRACKET_OR_END = re.compile(r"[][(){};,\n]")


def statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement, with the line that it starts on."""
    code = _without_comments(text)
    line, start, position, depth = 1, 0, 0, 0
    while match := (_BRACKET if depth else _BRACKET_OR_END).search(code, position):
        position = match.end()
        if match[0] in "([{":
            depth += 1
        elif match[0] in ")]}":
            depth = max(depth - 1, 0)
        else:
            if statement := code[start : match.start()].strip():
                yield line, statement
            line += code.count("\n", start, position) + code.count(CONTINUED, start, position)
            start = position
    if depth:
        fix = "close it, or get the rest of the file"
        raise Refusal("a bracket is never closed", fix, line)


def _defused(match: re.Match[str]) -> str:
    """A comment goes. A string is percent-encoded, so that nothing in it looks like code."""
    if (mark := match[0][0]) in "'\"":
        return f"'{quote(match[0][1:-1].replace(2 * mark, mark), safe=' ')}'"
    return CONTINUED if mark == "." else ""


def _without_comments(text: str) -> str:
    """The code line for line."""
    lines: list[str] = []
    block_depth = 0
    for line in iterate_lines(text):
        marker = line.strip()
        block_depth += marker in ("%{", "#{")
        if block_depth or marker.startswith(("%", "#")):
            lines.append(CONTINUED if lines and lines[-1].endswith(CONTINUED) else "\n")
        else:
            lines.append(_STRING_OR_COMMENT.sub(_defused, line))
        block_depth -= block_depth > 0 and marker in ("%}", "#}")
    return "".join(lines) + "\n"
