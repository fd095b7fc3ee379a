"""What reports call a session, so that a person can recognise it."""

import os
from collections import Counter
from collections.abc import Iterable
from datetime import tzinfo

from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.periods import local
from hydra_budgeter.core.wording.text import TITLE_LENGTH, clipped

_SHORT_ID_LENGTH = 8
_WHOLE_ID_LENGTH = 16
"""An id of up to this length is not worth shortening."""


def session_label(title: str, labels: SpendLabels, start_ms: int, zone: tzinfo) -> str:
    """Its title, else such as `claude in shop, 2026-11-03 14:05`. Empty if nothing is known."""
    if title.strip():
        return clipped(title.strip(), TITLE_LENGTH)
    place = os.path.basename((labels.project or labels.folder).rstrip("/"))
    who = " in ".join(clipped(each) for each in (labels.agent, place) if each)
    start = f"{local(start_ms, zone):%Y-%m-%d %H:%M}" if start_ms else ""
    return ", ".join(filter(None, (who, start)))


def short_ids(session_ids: Iterable[str]) -> dict[str, str]:
    """By id, its end, which `--session` takes. Any ids that end alike stay whole.

    The start would not do, as some agents begin every id with a word or with the time.
    """
    ends = {each: each[-_SHORT_ID_LENGTH:] for each in session_ids}
    uses = Counter(ends.values())
    return {
        whole: end if uses[end] == 1 and len(whole) > _WHOLE_ID_LENGTH else whole
        for whole, end in ends.items()
    }
