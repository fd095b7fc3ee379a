"""Named tuples as JSON objects, so that stored fields keep their names."""

import json
from functools import cache
from typing import Any, TypeVar, get_args, get_origin

T = TypeVar("T")


def encode(value: object) -> str:
    return json.dumps(_plain(value), separators=(",", ":"))


def decode(kind: type[T], text: str | bytes) -> T:
    """Raises ValueError, TypeError or AttributeError for text that is not of this kind."""
    decoded: T = _typed(kind, json.loads(text))
    return decoded


def _plain(value: Any) -> object:
    if not isinstance(value, (tuple, list)):
        return value
    if fields := getattr(value, "_fields", None):
        return dict(zip(fields, map(_plain, value), strict=True))
    return [_plain(each) for each in value]


def _typed(kind: Any, value: Any) -> Any:
    if isinstance(value, dict):
        kinds = _field_kinds(kind)
        return kind(**{name: _typed(kinds[name], value[name]) for name in value if name in kinds})
    if isinstance(value, list):
        item_kind = get_args(kind)[0] if get_origin(kind) is tuple else None
        return tuple(_typed(item_kind, each) for each in value)
    return value


@cache
def _field_kinds(kind: Any) -> dict[str, Any]:
    return dict(kind.__annotations__)
