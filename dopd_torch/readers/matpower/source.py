"""Splits MATLAB or Octave source into statements, without its comments and strings."""

import re
from collections.abc import Iterator

from dopd_torch.readers.messages import FilePath, refusal
from dopd_torch.readers.tables.text import iterate_lines

# Stands for the end of a continued line: white space to the parser, but still a line to count.
CONTINUED = "\r"
# A quote straight after a value is a transpose, not the start of a string.
_STRING_OR_COMMENT = re.compile(
    r"""(?<![\w\])}.'])'(?:[^'\n]|'')*+'|"[^"\n]*+"|[%#].*|\.\.\..*\n?"""
)
_BRACKET = re.compile(r"[][(){}]")
_BRACKET_OR_END = re.compile(r"[][(){};,\n]")


def statements(
    path: FilePath, text: str, strings: list[str] | None = None
) -> Iterator[tuple[int, str]]:
    """Each statement, with the line that it starts on.

    If a list is given, the strings are added to it, and each is replaced by its place there: '7'.
    """
    code = _without_comments(path, text, strings)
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
        raise refusal(path, line, "a bracket is never closed", fix)


def _without_comments(path: FilePath, text: str, strings: list[str] | None) -> str:
    """The code line for line, with its strings emptied."""

    def replacement(match: re.Match[str]) -> str:
        if strings is not None and (quote := match[0][0]) in "'\"":
            strings.append(match[0][1:-1].replace(2 * quote, quote))
            return f"'{len(strings) - 1}'"
        return {".": CONTINUED, "'": "''", '"': "''"}.get(match[0][0], "")

    lines: list[str] = []
    block_depth = 0
    for line in iterate_lines(path, text):
        marker = line.strip()
        block_depth += marker in ("%{", "#{")
        if block_depth or marker.startswith(("%", "#")):
            lines.append(CONTINUED if lines and lines[-1].endswith(CONTINUED) else "\n")
        else:
            lines.append(_STRING_OR_COMMENT.sub(replacement, line))
        block_depth -= block_depth > 0 and marker in ("%}", "#}")
    return "".join(lines) + "\n"
