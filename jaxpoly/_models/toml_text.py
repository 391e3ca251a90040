"""Parsing TOML, within limits that keep the parser quick."""

import re
import tomllib

from jaxpoly._models.fields import Fields

MAX_NESTING = 16

# Closing marks are optional and nothing backtracks, so that any text is scanned once.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\.|(?!""")[^\\])*+"{0,5}'
    r"|'''(?:(?!''').)*+'{0,5}"
    r'|"(?:\\.|[^"\\\n])*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"\.(?:[\w \t-]++\.){{{MAX_NESTING - 1}}}")
_HINTS = {
    r"\xa0": "Type a plain space in place of the non-breaking one, \\xa0.",
    r"[“”„‘’]": 'Use straight quotation marks (").',
    r'"[^"]*\\': "In a path, write / in place of \\.",
    r"=\s*-?\d+,\d": "Write decimals with a point, and no thousands separator.",
    r"[=,\[]\s*-?\.\d": "Write 0.5 in place of .5.",
    r"=\s*(?:True|False|TRUE|FALSE)": "Write true and false in lower case.",
    r"=\s*(?!true|false|inf|nan)[A-Za-z]": 'Text needs quotation marks, as in dist = "norm".',
    r"^\s*[\w -]*(?:\w \w|[^\x00-\x7f])[\w -]*=": 'Quote such a name: "wind speed" = { ... }.',
    r"\{[^}]*$": "Keep { ... } on one line.",
}


def parse_toml(text: str) -> Fields:
    """The document in a TOML text; an error says how to mend the usual slips."""
    _check_nesting(_STRING_OR_COMMENT.sub("_", text))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"not valid TOML: {error}.{_advice(text, str(error))}") from None


def _check_nesting(bare: str) -> None:
    depth = 0
    for bracket in re.finditer(r"[\[\]{}]", bare):
        depth += 1 if bracket[0] in "[{" else -1
        if not 0 <= depth <= MAX_NESTING:
            break
    if depth > MAX_NESTING or _LONG_KEY.search(bare):
        raise ValueError(
            f"lists, tables or keys are nested over {MAX_NESTING} deep, which is the limit. "
            "Check that each bracket is closed."
        )


def _advice(text: str, message: str) -> str:
    """The line at fault, and the usual cause for one that looks like it."""
    place = re.search(r"at line (\d+)", message)
    if place is None:
        return ""
    line = text.split("\n", int(place[1]))[int(place[1]) - 1].strip()[:120]
    hint = next((f" {hint}" for sign, hint in _HINTS.items() if re.search(sign, line)), "")
    return f" The line is {line!r}.{hint}"
