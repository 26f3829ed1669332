"""JSON patches applied to a workspace, which itself is left as it was."""

from __future__ import annotations

import reprlib
from typing import Any

import jsonpatch
import jsonpointer

from fftcls.capacity import MAX_NESTING, require_at_most
from fftcls.errors import InputError
from fftcls.readers.workspace.schema import items

MAX_COPIED_VALUES = 500_000  # by the 'copy' operations of a patch: each can double the size

_FAILURES = (
    jsonpatch.JsonPatchException,
    jsonpointer.JsonPointerException,
    LookupError,
    TypeError,
    ValueError,
    RecursionError,
)


def apply_patch(document: Any, operations: Any, place: str, measurement: str | None = None) -> Any:
    """The patched document. It shares with the original whatever the patch does not change."""
    owned: dict[int, Any] = {}
    copied = 0
    for index, operation in enumerate(items(operations, place, may_be_empty=True)):
        where = f"{place}, operation {index}"
        if not isinstance(operation, dict) or not all(
            isinstance(text, str)
            for text in (operation.get("op"), operation.get("path"), operation.get("from", ""))
        ):
            raise InputError(
                f"{where}: expected an object with 'op' and 'path', not {reprlib.repr(operation)}."
            )
        try:
            operation = _in_measurement(operation, document, measurement)
            if operation["op"] == "copy":
                source = jsonpointer.resolve_pointer(document, operation["from"])
                copied = _count_values(source, copied, where)
            if operation["op"] == "move":
                document = _unshare(document, operation["from"], owned, where)
                # As two steps, because removing the value may shift the path to its new place.
                if not operation["path"].startswith(operation["from"] + "/"):
                    value = jsonpointer.resolve_pointer(document, operation["from"])
                    document = _apply(document, {"op": "remove", "path": operation["from"]})
                    operation = {"op": "add", "path": operation["path"], "value": value}
            document = _apply(_unshare(document, operation["path"], owned, where), operation)
        except InputError:
            raise
        except _FAILURES as error:
            reason = f"{error} is missing" if type(error) is KeyError else str(error)
            raise InputError(
                f"{where}: cannot {operation['op'][:20]} at {operation['path'][:200]!r} "
                f"({reason[:100]}). Check that the patch was made for this workspace."
            ) from None
    return document


def _in_measurement(
    operation: dict[str, Any], document: Any, measurement: str | None
) -> dict[str, Any]:
    """pyhf also patches a model, whose /parameters are those of the chosen measurement."""
    for key in ("path", "from"):
        if operation.get(key, "").split("/")[1:2] == ["parameters"]:
            names = [each["name"] for each in document["measurements"]]
            index = 0 if measurement is None else names.index(measurement)
            operation = {**operation, key: f"/measurements/{index}/config{operation[key]}"}
    return operation


def _apply(document: Any, operation: dict[str, Any]) -> Any:
    if operation["op"] not in ("add", "replace") or not operation["path"]:
        return jsonpatch.JsonPatch([operation]).apply(document, in_place=True)
    # jsonpatch would copy the value, which takes as long as the rest of a scan point's loading.
    value = operation["value"]
    document = jsonpatch.JsonPatch([{**operation, "value": None}]).apply(document, in_place=True)
    parent, key = jsonpointer.JsonPointer(operation["path"]).to_last(document)
    parent[-1 if key == "-" and isinstance(parent, list) else key] = value
    return document


def _unshare(document: Any, pointer: str, owned: dict[int, Any], place: str) -> Any:
    """Copy the containers that lead to `pointer`: far quicker than copying the whole workspace."""

    def own(value: Any) -> Any:
        if isinstance(value, dict | list) and id(value) not in owned:
            value = value.copy()
            owned[id(value)] = value
        return value

    parts = jsonpointer.JsonPointer(pointer).parts
    require_at_most(len(parts), MAX_NESTING, "levels of nesting", place, "Shorten the path.")
    node = document = own(document)
    for part in parts[:-1]:
        key = jsonpointer.JsonPointer.get_part(node, part)
        node[key] = own(node[key])
        node = node[key]
    return document


def _count_values(value: Any, count: int, place: str) -> int:
    level = [value]
    for _ in range(MAX_NESTING):
        containers = [each for each in level if isinstance(each, dict | list)]
        count += sum(map(len, containers))
        require_at_most(count, MAX_COPIED_VALUES, "copied values", place, "Copy less.")
        level = [x for c in containers for x in (c.values() if isinstance(c, dict) else c)]
        if not level:
            return count
    raise InputError(f"{place}: the value nests deeper than the limit of {MAX_NESTING} levels.")
