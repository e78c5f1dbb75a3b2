"""SRS resources in a file: srsRAN's JSON or OAI's XML, alone or anywhere in a gNB's log."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from pilotfix.core.errors import PilotfixError
from pilotfix.core.pilots.srs import SrsResource
from pilotfix.files.text import open_text
from pilotfix.session.document import dotted, read_document
from pilotfix.session.fields import Invalid
from pilotfix.session.srs.fields import Aperiodic, parse_resource

Content = dict[str, object]

# A resource begins with its identity in both forms.
_START = re.compile(
    r'\{\s*"srs-(?:Pos)?ResourceId(?:-r16)?"\s*:\s*\d+\s*,|<(SRS-Resource|SRS-PosResource-r16)>'
)
_LONGEST = 1 << 15  # characters of one resource, however deep it is indented
_PIECE = 1 << 22  # a debug log may have gigabytes
_MOST_LISTED = 8
_DOCUMENTS = (".json", ".yaml", ".yml")


class Printed(NamedTuple):
    line: int
    content: Content


def read_resource(path: Path, line: int | None = None) -> Content:
    """The file's one periodic resource, or the first that begins at or after `line`."""
    printed = (each for each in _resources_in(path) if each.line >= (line or 0))
    periodic: dict[SrsResource, Printed] = {}
    refusal: PilotfixError | None = None
    for each in printed:
        try:
            periodic.setdefault(parse_resource(each.content), each)
        except Invalid as invalid:
            cause = f"{dotted(invalid.key) or 'the SRS resource'} {invalid.cause}"
            refusal = PilotfixError(f"{path}, line {each.line}", cause, invalid.cure)
            if not isinstance(invalid, Aperiodic):  # of which a gNB often adds one
                raise refusal from None
        if line is not None and periodic:
            break
    if not periodic:
        raise refusal or PilotfixError(
            path,
            f"there is no whole SRS-Resource{f' from line {line} on' if line else ''}.",
            "Set log.rrc_level to debug in srsRAN, or log_config.ASN1_debug in OAI, and connect "
            "the phone again.",
        )
    if len(periodic) > 1:
        listed = [f"line {each.line} ({_summary(found)})" for found, each in periodic.items()]
        more = ", and more" * (len(listed) > _MOST_LISTED)
        raise PilotfixError(
            path,
            f"there are {len(listed)} SRS resources: {', '.join(listed[:_MOST_LISTED])}{more}.",
            "Choose this phone's, as in srs: {file: gnb.log, line: 120}.",
        )
    return next(iter(periodic.values())).content


def _summary(resource: SrsResource) -> str:
    return (
        f"slot {resource.offset} of {resource.period}, symbol {resource.first_symbol}, comb offset "
        f"{resource.comb_offset}, cyclic shift {resource.cyclic_shift}, {resource.ports} port(s)"
    )


def _resources_in(path: Path) -> Iterator[Printed]:
    """A file that somebody wrote may leave out the identity, or give the fields in any order."""
    found = False
    for each in _printed_in(path):
        found = True
        yield each
    if not found and path.suffix.lower() in _DOCUMENTS:
        document = read_document(path)
        for key, content in _nested(document.content, ()):
            yield Printed(document.lines.get(key, 1), content)


def _printed_in(path: Path) -> Iterator[Printed]:
    with open_text(path, "log") as file:
        text, line = file.read(_PIECE + _LONGEST), 1
        while text:
            for start in _START.finditer(text):
                if start.start() >= _PIECE:
                    break
                content = _decoded(text[start.start() : start.start() + _LONGEST], start[1])
                if content and _is_resource(content):
                    yield Printed(line + text.count("\n", 0, start.start()), content)
            line += text.count("\n", 0, _PIECE)
            text = text[_PIECE:] + file.read(_PIECE)


def _decoded(text: str, tag: str | None) -> Content | None:
    """What the text begins with. None if it is cut short, as at the end of a running log."""
    try:
        if tag is None:
            content = json.JSONDecoder().raw_decode(text)[0]
        else:
            element, end, _ = text.partition(f"</{tag}>")
            content = _from_xml(ElementTree.fromstring(element + end))
    except (ValueError, ElementTree.ParseError, RecursionError):
        return None
    return content if isinstance(content, dict) else None


def _from_xml(element: ElementTree.Element) -> object:
    """As the JSON has it. XML writes a name from a list as an empty element."""
    if len(element) == 0:
        text = (element.text or "").strip()
        return int(text) if re.fullmatch(r"-?[0-9]{1,9}", text) else text or None
    fields = {child.tag: _from_xml(child) for child in element}
    return element[0].tag if list(fields.values()) == [None] else fields


def _is_resource(content: Mapping[str, object]) -> bool:
    return any(name.startswith("transmissionComb") for name in content)


def _nested(
    value: object, key: tuple[str | int, ...]
) -> Iterator[tuple[tuple[str | int, ...], Content]]:
    if isinstance(value, dict) and _is_resource(value):
        yield key, value
    elif isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _nested(item, (*key, name))
