"""YAML as plain mappings, lists and text, with each value's line and within stated limits.

PyYAML only parses. Its own typing of values is left out, because it reads `3.5e9` as text,
`010` as 8 and a node called `no` as False; the sections know what type each value has.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from pilotfix.core.errors import PilotfixError
from pilotfix.files.text import UNREADABLE, UNREADABLE_CURE, open_text, quoted

MAX_CHARACTERS = 4 * 2**20
MAX_DEPTH = 32
MAX_VALUES = 1_000_000  # with every alias written out

Key = tuple[str | int, ...]

_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NULL = frozenset(["", "~", "null", "Null", "NULL"])
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,30}")


@dataclass(frozen=True)
class Document:
    content: Any
    lines: dict[Key, int] = field(default_factory=dict)


def read_document(path: Path) -> Document:
    with open_text(path, "YAML") as file:
        text = file.read(MAX_CHARACTERS + 1)
    if len(text) > MAX_CHARACTERS:
        raise PilotfixError(
            path, f"there are more than {MAX_CHARACTERS:,} characters.", "Check the path."
        )
    # Text pasted from a web page is often indented with no-break spaces.
    text = text.replace("\xa0", " ").rstrip("\x1a")
    try:
        return _Builder(path, text).document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(path, text, error) from None
    except yaml.YAMLError:
        raise PilotfixError(path, "there are control characters.", "Save as plain text.") from None


def _syntax_error(path: Path, text: str, error: yaml.MarkedYAMLError) -> PilotfixError:
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    cure = "Check the indentation, brackets and quotes there, and the space after each colon."
    if error.context_mark and error.context_mark.line + 1 < line:
        cure = cure.replace("there", f"from line {error.context_mark.line + 1} on")
    if "\t" in "".join(text.split("\n")[line - 1 : line]):
        cure = "Use spaces, not tabs."
    elif "escape" in str(error.problem) or "hexdecimal" in str(error.problem):
        cure = "Write paths with / or in single quotes."
    return PilotfixError(f"{path}, line {line}", f"this is not YAML ({error.problem}).", cure)


class _Builder:
    """Builds from the parser's events, so that a limit stops it before any harm is done."""

    def __init__(self, path: Path, text: str) -> None:
        self._path = path
        self._events = yaml.parse(text, _PARSER)
        self._anchors: dict[str, tuple[Any, int]] = {}  # each value and its size
        self._lines: dict[Key, int] = {}
        self._values = 0

    def document(self) -> Document:
        content = None
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self._value(next(self._events), ())
                if content is not None and value is not None:
                    raise self._error(event, "a second document begins.", "Remove the --- line.")
                content = content if value is None else value
        return Document(content, self._lines)

    def _error(self, event: Any, cause: str, cure: str) -> PilotfixError:
        return PilotfixError(f"{self._path}, line {event.start_mark.line + 1}", cause, cure)

    def _value(self, event: Any, key: Key) -> Any:
        before = self._values
        self._values += 1
        self._lines.setdefault(key, event.start_mark.line + 1)
        if isinstance(event, yaml.AliasEvent):
            value = self._alias(event, key)
        elif event.tag and not re.fullmatch(r"tag:yaml.org,2002:[a-z]+|!", event.tag):
            raise self._error(event, f"the tag {quoted(event.tag)} is not read.", "Remove it.")
        elif isinstance(event, yaml.ScalarEvent):
            value = self._scalar(event)
        elif len(key) >= MAX_DEPTH:
            raise self._too_deep(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self._events), yaml.SequenceEndEvent):
                value.append(self._value(item, (*key, len(value))))
        else:
            value = self._mapping(key)
        if self._values > MAX_VALUES:
            raise self._error(
                event,
                f"with its aliases written out, this file has more than {MAX_VALUES:,} values.",
                "Use fewer aliases within aliases.",
            )
        if event.anchor and not isinstance(event, yaml.AliasEvent):
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _too_deep(self, event: Any) -> PilotfixError:
        return self._error(event, f"this is nested over {MAX_DEPTH} deep.", "Check the brackets.")

    def _alias(self, event: Any, key: Key) -> Any:
        if event.anchor not in self._anchors:
            raise self._error(
                event,
                f"the alias {quoted(event.anchor)} has no finished anchor above it.",
                "Define it first with &, or put the text in quotes.",
            )
        value, size = self._anchors[event.anchor]
        self._values += size
        if self._values <= MAX_VALUES and len(key) + _depth(value) > MAX_DEPTH:
            raise self._too_deep(event)
        return value

    def _text(self, event: Any) -> str:
        if UNREADABLE in event.value:
            raise self._error(event, f"{quoted(event.value)} is not UTF-8.", UNREADABLE_CURE)
        return str(event.value)

    def _scalar(self, event: Any) -> str | int | None:
        text = self._text(event)
        if event.style or event.tag:  # quoted
            return text
        return None if text in _NULL else int(text) if _WHOLE.fullmatch(text) else text

    def _mapping(self, key: Key) -> dict[str, Any]:
        own: dict[str, Any] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(event, "a key is not plain text.", "Check the brackets.")
            name = self._text(event)
            if name in own:
                raise self._error(
                    event,
                    f"{dotted((*key, name))} is repeated from line {self._lines[*key, name]}.",
                    "Remove or rename one of them.",
                )
            self._lines[*key, name] = event.start_mark.line + 1  # type: ignore[union-attr]
            own[name] = self._value(next(self._events), (*key, name))
        merged = own.pop("<<", [])
        for shared in merged if isinstance(merged, list) else [merged]:
            if not isinstance(shared, dict):
                raise self._error(event, "<< is not given a mapping.", "Write <<: *anchor.")
            own |= {name: value for name, value in shared.items() if name not in own}
        return own


def _depth(value: object) -> int:
    if isinstance(value, dict):
        value = list(value.values())
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list) else 0


def dotted(key: Key) -> str:
    """A key's full name for a message, such as nodes.an0.position_m[2]."""
    parts = (
        f"[{part}]"
        if isinstance(part, int)
        else f".{part if part.isprintable() and len(part) <= 64 else quoted(part)}"
        for part in key
    )
    return "".join(parts).removeprefix(".")
