"""From pydantic's findings to one message with place, cause and cure."""

import re
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.files.text import quoted
from pilotfix.session.document import Document, Key, dotted
from pilotfix.session.fields import Invalid
from pilotfix.session.units import units_of

_CURES = {
    "greater_than": "Give more than {gt:g}.",
    "greater_than_equal": "Give at least {ge:g}.",
    "less_than": "Give less than {lt:g}.",
    "less_than_equal": "Give at most {le:g}.",
    "too_short": "Give at least {min_length}.",
    "too_long": "Give at most {max_length}.",
    "finite_number": "Give a finite number.",
    "int": "Give a whole number in digits.",
    "float": "Give a number, such as 1.5 or 3.5e9.",
    "bool": "Give true or false.",
    "string": "Give text.",
    "tuple": "Give a list in brackets, such as [1, 2, 3].",
    "list": "Give a list in brackets, such as [1, 2, 3].",
    "dict": "Give `key: value` lines, indented below it, with a space after each colon.",
    "model": "Give `key: value` lines, indented below it, with a space after each colon.",
}


def explain(error: ValidationError, document: Document, place: object) -> PilotfixError:
    """The first problem in the document."""
    findings = [(*_locate(found, document.content), found) for found in error.errors()]
    # Each choice of a union reports on the same value: the one that got furthest was meant.
    first = findings[0][0]
    key, value, found = max(
        (finding for finding in findings if finding[0][: len(first)] == first),
        key=lambda finding: (len(finding[0]), finding[2]["type"] == "value_error"),
    )
    key, cause, cure = _reason(key, value, found)
    known = (key[:length] for length in range(len(key), 0, -1))
    if line := next((document.lines[part] for part in known if part in document.lines), None):
        place = f"{place}, line {line}"
    return PilotfixError(place, f"{dotted(key) or 'the file'} {cause}", cure)


def _locate(found: ErrorDetails, content: Any) -> tuple[Key, Any]:
    """The key and value at fault, without the labels that pydantic gives a union's choices."""
    key: Key = ()
    for part in found["loc"]:
        if part == "[key]":
            return key[:-1], key[-1]
        in_list = isinstance(content, list) and isinstance(part, int) and part < len(content)
        if in_list or (isinstance(content, dict) and part in content):
            key, content = (*key, part), content[part]
    return key, content


def _reason(key: Key, value: Any, found: ErrorDetails) -> tuple[Key, str, str]:
    kind, context = found["type"], found.get("ctx", {})
    if isinstance(invalid := context.get("error"), Invalid):
        return (*key, *invalid.key), invalid.cause, invalid.cure
    if kind == "missing" and isinstance(value, list):
        return key, f"has only {len(value)} values.", "Add what is missing, with commas between."
    if kind == "missing":
        return (*key, found["loc"][-1]), "is missing.", "Add it, or check its indentation."
    if kind.startswith("union_tag") and "'" in context["discriminator"]:
        key = (*key, context["discriminator"].strip("'"))
        if kind == "union_tag_not_found":
            return key, "is missing.", "Add it, or check its spelling."
        value = context["tag"]
    if choices := context.get("expected") or context.get("expected_tags"):
        names = re.findall(r"[^\s',]+", choices.replace(" or ", ", "))
        return key, _described(value), suggest(str(value), names)
    if kind == "value_error":
        return key, "is not usable:", str(context["error"])
    cure = _CURES.get(kind) or _CURES.get(kind.partition("_")[0])
    names = [part for part in key if isinstance(part, str)]
    if kind == "float_parsing" and "," in value:
        cure = "Write decimals with a point, and no thousands separators."
    elif kind == "float_parsing" and names and (units := units_of(names[-1])):
        cure = f"Give a number, alone or with one of: {', '.join(units)}."
    return key, _described(value), cure.format(**context) if cure else f"{found['msg']}."


def _described(value: object) -> str:
    if isinstance(value, list | dict) and value:
        return f"{'is a list of' if isinstance(value, list) else 'has'} {len(value)} entries."
    return "is empty." if value in (None, "", [], {}) else f"is {quoted(value)}."
