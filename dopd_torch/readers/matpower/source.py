"""The statements of MATLAB or Octave source that a run would reach, without its comments."""

import re
from collections.abc import Iterator
from urllib.parse import quote

from dopd_torch.readers.matpower.arithmetic import Unsupported, Workspace
from dopd_torch.readers.messages import Refusal, quoted
from dopd_torch.readers.tables.text import iterate_lines

# Stands for the end of a continued line: white space to the parser, but still a line to count.
CONTINUED = "\r"
# A quote straight after a value is a transpose, not the start of a string.
_STRING_OR_COMMENT = re.compile(
    r"""(?<![\w\])}.'])'(?:[^'\n]|'')*+'|"[^"\n]*+"|[%#].*|\.\.\..*\n?"""
)
_BRACKET = re.compile(r"[][(){}]")
_BRACKET_OR_END = re.compile(r"[][(){};,\n]")
_KEYWORD = re.compile(
    r"(if|elseif|else|(?:par)?for|while|switch|try|do|unwind_protect|"
    r"end(?:if|for|while|switch)?$)\b\s*+(.*)",
    re.DOTALL,
)
RUN_IT = "run the case in MATLAB or Octave and write plain numbers with savecase"


def reached_statements(text: str, workspace: Workspace) -> Iterator[tuple[int, str]]:
    """Each with its line. An `if` is decided by what the workspace holds when it is reached."""
    blocks: list[str] = []  # each is "running", "waiting" for a branch that holds, or "over"
    line = 1
    for line, statement in _statements(text):
        if (keyword := _KEYWORD.fullmatch(statement)) and keyword[1] == "else" and blocks:
            blocks[-1] = "running" if blocks[-1] == "waiting" else "over"
            statement = keyword[2]
            keyword = _KEYWORD.fullmatch(statement)
        word, rest = keyword.groups() if keyword else ("", "")
        running = not blocks or blocks[-1] == "running"
        try:
            if word == "if" and running:
                blocks.append("running" if workspace.holds(rest) else "waiting")
            elif word == "elseif" and blocks[-1:] == ["waiting"]:
                blocks[-1] = "running" if workspace.holds(rest) else "waiting"
            elif word == "elseif" and blocks:
                blocks[-1] = "over"
            elif word.startswith("end") and blocks:
                blocks.pop()
            elif word in ("if", "for", "parfor", "while", "switch") and not running:
                blocks.append("over")
            elif word and not word.startswith("end"):
                raise Unsupported
            elif running and statement:
                yield line, statement
            elif statement.split()[-1:] in (["end"], ["endif"]):  # Octave needs no ; before it
                raise Unsupported
        except Unsupported:
            cause = f"{quoted(statement)} is code that is not run here"
            raise Refusal(cause, RUN_IT, line) from None
    if blocks:
        raise Refusal("an if is never closed", "add its end", line)


def _statements(text: str) -> Iterator[tuple[int, str]]:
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


def _masked(match: re.Match[str]) -> str:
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
            lines.append(_STRING_OR_COMMENT.sub(_masked, line))
        block_depth -= block_depth > 0 and marker in ("%}", "#}")
    return "".join(lines) + "\n"
