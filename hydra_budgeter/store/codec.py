"""Named tuples as JSON objects, under the tags in stored_names.py."""

import json
from functools import cache
from typing import Any, TypeVar, get_args, get_origin

from hydra_budgeter.store.stored_names import STORED

T = TypeVar("T")


def encode(value: object) -> str:
    return json.dumps(_plain(value), separators=(",", ":"))


def decode(kind: type[T], text: str | bytes) -> T:
    """Raises ValueError, LookupError or TypeError for text that is not of this kind.

    A tag that only a later release knows is passed over.
    """
    decoded: T = _typed(kind, json.loads(text))
    return decoded


def _plain(value: Any) -> object:
    if not isinstance(value, (tuple, list)):
        return value
    if hasattr(value, "_fields"):
        return dict(zip(STORED[type(value)].fields_by_tag, map(_plain, value), strict=True))
    return [_plain(each) for each in value]


def _typed(kind: Any, value: Any) -> Any:
    if isinstance(value, dict):
        known = ((*_fields(kind)[tag], each) for tag, each in value.items() if tag in _fields(kind))
        return kind(**{name: _typed(field_kind, each) for name, field_kind, each in known})
    if isinstance(value, list):
        item_kind = get_args(kind)[0] if get_origin(kind) is tuple else None
        return tuple(_typed(item_kind, each) for each in value)
    return value


@cache
def _fields(kind: Any) -> dict[str, tuple[str, Any]]:
    """Each tag's field, with that field's type."""
    tagged = STORED[kind].fields_by_tag.items()
    return {tag: (name, kind.__annotations__[name]) for tag, name in tagged}
