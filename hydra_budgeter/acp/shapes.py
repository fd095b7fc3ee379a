"""Takes values out of other programs' JSON, which can have any shape."""

Json = dict[str, object]


def refuse_constant(word: str) -> None:
    """For `parse_constant`: Python reads NaN and Infinity, and other programs don't."""
    raise ValueError(f"{word} is not JSON")


def member(value: object, *path: str) -> object:
    """What lies at `path` in parsed JSON, or None where the shape is any other."""
    for key in path:
        if not isinstance(value, dict):
            return None
        value = value.get(key)
    return value


def text_at(value: object, *path: str) -> str:
    found = member(value, *path)
    return found if isinstance(found, str) else ""


def count_at(value: object, *path: str) -> int:
    """A count of tokens; 0 unless it is a positive number that could be one."""
    found = member(value, *path)
    if isinstance(found, (int, float)) and found is not True and 0 < found < 2**53:
        return int(found)
    return 0


def list_at(value: object, *path: str) -> list[object]:
    found = member(value, *path)
    return found if isinstance(found, list) else []


def texts_at(value: object, *path: str) -> dict[str, str]:
    """The members of an object that are text."""
    found = member(value, *path)
    members = found.items() if isinstance(found, dict) else ()
    return {name: each for name, each in members if isinstance(each, str)}


def currency_code(value: object) -> str:
    return value.strip().upper()[:16] if isinstance(value, str) else ""
