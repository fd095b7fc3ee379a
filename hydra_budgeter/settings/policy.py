"""A team's policy: shared budgets that one member has published, as a layer over budgeter.conf."""

import json
from contextlib import suppress
from typing import NamedTuple

from hydra_budgeter.core.budgets.rules import TOTAL, Budget, Rules
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.money import exact
from hydra_budgeter.core.periods import AT_MIDNIGHT, LAST_MS, duration
from hydra_budgeter.core.wording import limit_wording
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.home import Home
from hydra_budgeter.settings.lines import MAX_BYTES, Conf, Entry, Section

KEYS = ["SOFT", "HARD", "TURNS", "PERIOD", "STARTS", "WINDOW", "PER"]
KEYS += ["AGENT", "MODEL", "DIR", "PROJECT"]
"""All that a policy can say. So a server can't make a member run a command or reach a host."""
Terms = dict[str, str]


class Policy(NamedTuple):
    """As it was published. Without budgets it has been withdrawn, and sets nothing."""

    at_ms: int
    """By the server's clock. A later policy replaces an earlier one."""
    member: str
    currency: str
    zone: str
    budgets: dict[str, Terms]
    rate: str = ""
    """RATE, for the members who have none of their own."""

    def encoded(self) -> str:
        body = self._asdict()
        if not self.rate:
            del body["rate"]
        return json.dumps(body)

    def as_conf(self) -> Conf:
        """As a settings file would have it. Raises UserError for any key but a budget's."""
        top = {"CURRENCY": self.currency, "TIMEZONE": self.zone, "TEAM_URL": "redis://team"}
        top["RATE"] = self.rate
        blocks: dict[str | None, Terms] = {None: top | {"SOFT": "none", "HARD": "none"}}
        for name, terms in self.budgets.items():
            if foreign := [clipped(key) for key in terms if key not in KEYS]:
                raise UserError(f"[{clipped(name)}] has {foreign[0]}, which is no budget's key.")
            block = blocks.setdefault(None if name == TOTAL else name, {})
            block |= terms | {"SHARED": "true"}
        sections = [
            Section(name, 0, [Entry(key, value, 0) for key, value in terms.items()])
            for name, terms in blocks.items()
        ]
        return Conf(None, sections, [], "the team's policy")


def decoded(text: str) -> Policy:
    """Raises UserError."""
    with suppress(ValueError, TypeError, LookupError, AttributeError, RecursionError):
        body = json.loads(text if len(text) <= MAX_BYTES else "")
        policy = Policy(**{name: body[name] for name in Policy._fields if name in body})
        values = [value for terms in policy.budgets.values() for value in terms.values()]
        is_text = all(isinstance(each, str) for each in (*policy[1:4], policy.rate, *values))
        if is_text and isinstance(policy.at_ms, int) and 0 <= policy.at_ms < LAST_MS:
            return policy
    raise UserError("The policy is not in the form that `budgeter team publish` writes.")


def terms_of(budget: Budget, rules: Rules) -> Terms:
    """A shared budget's keys, so that they mean the same on every member's machine."""
    soft, hard = budget.soft_micro_cents, budget.hard_micro_cents
    values = (
        "" if soft is None else exact(soft),
        "" if hard is None else exact(hard),
        "" if budget.turns is None else str(budget.turns),
        budget.period,
        "" if budget.starts == AT_MIDNIGHT else limit_wording.start_of(budget),
        duration(budget.rolling_ms) if budget.rolling_ms else "",
        budget.per,
        ",".join(budget.agents),
        ",".join(budget.models),
        ",".join(budget.folder_names),
        ",".join(dict.fromkeys(map(rules.for_team, budget.projects))),
    )
    return {key: value for key, value in zip(KEYS, values, strict=True) if value}


def remembered(home: Home, team_place: str) -> Policy | None:
    """The last one that this home has heard from that team."""
    with suppress(UserError, LookupError, TypeError, RecursionError):
        return decoded(json.dumps(all_remembered(home)[team_place]))
    return None


def all_remembered(home: Home) -> dict[str, object]:
    with suppress(OSError, ValueError, TypeError, RecursionError):
        return {**json.loads(home.policy.read_bytes())}
    return {}
