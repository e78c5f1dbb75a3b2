"""Every `kind` of event that the source can emit, found by reading its syntax."""

import ast
import re
from collections import defaultdict
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import get_args

import pilotfix
from pilotfix.network.messages import Reason

PACKAGE = Path(pilotfix.__file__).parent
LABEL = re.compile(r"[a-z]+(-[a-z]+)*")


def event_kinds():
    """Labels that are passed or assigned as a `kind`, or that stand in a tuple before a text."""
    sources = {path: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
    trees = {
        path: ast.parse(source)
        for path, source in sources.items()
        if re.search(r"\bEvent\b|event's kind", source)
        or path.is_relative_to(PACKAGE / "diagnosis")
    }
    places = defaultdict(set)
    for tree in trees.values():
        for name, place in _takers_of_a_kind(tree):
            places[name].add(place)
    kinds = set(get_args(Reason))  # why a message was refused
    for path, tree in trees.items():
        for node in ast.walk(tree):
            for expression in _kinds_in(node, places):
                if all(map(LABEL.fullmatch, values := set(_values(expression, path)))):
                    kinds |= values
    return kinds


def _takers_of_a_kind(tree):
    """Each function or record with a `kind: str`, and that argument's place in a call."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            typed = [(a.arg, a.annotation) for a in node.args.args if a.arg != "self"]
        elif isinstance(node, ast.ClassDef):
            fields = (each for each in node.body if isinstance(each, ast.AnnAssign))
            typed = [(ast.unparse(each.target), each.annotation) for each in fields]
        else:
            continue
        for place, (name, annotation) in enumerate(typed):
            if name == "kind" and annotation and ast.unparse(annotation) == "str":
                yield node.name, place


def _kinds_in(node, places):
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)) if name in places:
            yield from (node.args[place] for place in places[name] if place < len(node.args))
            yield from (each.value for each in node.keywords if each.arg == "kind")
        case ast.Assign(targets=[ast.Name(id="kind")]) | ast.AnnAssign(target=ast.Name(id="kind")):
            yield node.value
        case ast.Tuple(elts=elements):
            yield from (a for a, b in pairwise(elements) if _is_text(b))
        case ast.Call(func=ast.Attribute(attr="_report"), args=[kind, text]) if _is_text(text):
            yield kind


def _is_text(node):
    match node:
        case ast.JoinedStr() | ast.Name(id="text" | "fault"):
            return True
        case ast.Constant(value=str(text)):
            return " " in text
    return False


def _values(node, path):
    match node:
        case ast.Constant(value=str(text)):
            yield text
        case ast.IfExp(body=one, orelse=other):
            yield from (*_values(one, path), *_values(other, path))
        case ast.Name(id=name) if name.isupper():
            module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
            if isinstance(value := getattr(import_module(module), name, None), str):
                yield value
