"""Names the logs that can't be read, in a few lines however many they are."""

from collections import Counter
from collections.abc import Iterable, Mapping

from hydra_budgeter.core.ledger.rows import Swept
from hydra_budgeter.core.wording.messages import Message

_SHOWN = 3
_ADVICE = (
    "Give yourself the right to read it, unpack it or save it as UTF-8, as the case may be. "
    "Its calls count only then. If it is no log, move it away."
)


def named(reasons: Mapping[str, str], most: int) -> list[str]:
    """A line for each of the first paths, and one for all the others."""
    paths = sorted(reasons)
    lines = [f"Can't read {path}: {reasons[path]}." for path in paths[:most]]
    if others := Counter(reasons[path] for path in paths[most:]):
        counts = "; ".join(f"{count:,} × {reason}" for reason, count in others.most_common())
        lines.append(f"Can't read {others.total():,} more log(s): {counts}.")
    return lines


def problems(sweeps: Iterable[Swept]) -> list[Message]:
    reasons = {path: reason for swept in sweeps for path, reason in swept.unreadable}
    lines = named(reasons, _SHOWN)
    more_advice = "`budgeter import` names more of them."
    return [Message(line, _ADVICE if n < _SHOWN else more_advice) for n, line in enumerate(lines)]
