"""What reports call a session, so that a person can recognise it."""

import os
from datetime import tzinfo

from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.periods import local
from hydra_budgeter.core.wording.text import clipped

_TITLE_LENGTH = 80


def session_label(title: str, labels: SpendLabels, start_ms: int, zone: tzinfo) -> str:
    """Its title, else such as `claude in shop, 2026-11-03 14:05`. Empty if nothing is known."""
    if title.strip():
        return clipped(title.strip(), _TITLE_LENGTH)
    place = os.path.basename((labels.project or labels.folder).rstrip("/"))
    who = " in ".join(clipped(each) for each in (labels.agent, place) if each)
    start = f"{local(start_ms, zone):%Y-%m-%d %H:%M}" if start_ms else ""
    return ", ".join(filter(None, (who, start)))
