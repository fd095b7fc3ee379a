"""The names under which values are stored as JSON. They are the disk format, and never change.

Each kind has a tag for itself, and one for each of its fields. Where a field has been renamed, it
is written `tag=field`. Renaming a field without saying so here fails as soon as this is imported.
A new field needs a default, as older ledgers lack its tag.
"""

from typing import Any, NamedTuple

from hydra_budgeter.core import identity, periods
from hydra_budgeter.core.budgets import limits, quotas, rules
from hydra_budgeter.core.ledger import rows, team_rows
from hydra_budgeter.core.metering import calls, tally
from hydra_budgeter.core.wording import messages


class StoredNames(NamedTuple):
    """How one kind of named tuple is stored."""

    kind_tag: str
    fields_by_tag: dict[str, str]


STORED: dict[Any, StoredNames] = {}


def pin(kind: Any, kind_tag: str, field_tags: str) -> None:
    """Give a kind its tags. The codec refuses a kind that has none."""
    pairs = (each.partition("=") for each in field_tags.split())
    fields_by_tag = {tag: field or tag for tag, _, field in pairs}
    if tuple(fields_by_tag.values()) != kind._fields:
        raise TypeError(f"The tags of {kind_tag} don't name its fields, which are {kind._fields}.")
    STORED[kind] = StoredNames(kind_tag, fields_by_tag)


# The ledger's facts.
pin(
    rows.Reset,
    "Reset",
    "id at_ms era=reset_number account voids_until_ms removed_position is_undone",
)
pin(
    rows.Grant, "Grant", "id at_ms era=reset_number account micro_cents until_ms is_revoked team_ms"
)
pin(rows.Pause, "Pause", "id at_ms until_ms is_over")
pin(
    rows.Counted,
    "Counted",
    "session who=labels tally earlier_micro_cents context_tokens call_costs_micro_cents "
    "context_used_ms context_lasts_ms subagents_contexts",
)
pin(rows.Named, "Named", "session title who=labels is_interactive")
pin(rows.LogProgress, "LogRead", "session log since_ms read_ms marks=cursors prompt_ms is_imported")
pin(rows.LastTurn, "LastTurn", "session id began_ms is_over")
pin(rows.Stop, "Stop", "session at_ms latest_ms is_cut_off reason account is_over hard_micro_cents")
pin(rows.Warned, "Warned", "account era=reset_number opened_ms fired at_ms unseen")
pin(rows.AgentStats, "Habit", "agent model turn_costs_micro_cents counted call_micro_cents")
pin(rows.LogFault, "LogFault", "agent at_ms version is_found")
pin(rows.Unpriced, "Unpriced", "agent model at_ms cause currency")
pin(quotas.Quota, "Quota", "agent window used resets_ms at_ms era=reset_number")
pin(
    rows.CaughtUp,
    "CaughtUp",
    "horizon_ms era=reset_number has_baselines logs_from_ms unmetered started_ms",
)
pin(rows.Folded, "Folded", "until_ms")
pin(rows.Recovered, "Recovered", "until_ms from_ms reset_number")
pin(rows.Swept, "Swept", "folder until_ms unreadable")
pin(
    team_rows.TeamMark,
    "TeamMark",
    "budget member last_reset_ms from_ms from_era=from_reset member_reset_ms",
)
pin(
    team_rows.TeamTotal,
    "TeamTotal",
    "account period closes_ms last_reset_ms spent_micro_cents turns "
    "granted_micro_cents revoked_micro_cents made_ms selectors reopens_ms "
    "lapses_ms",
)
pin(team_rows.TeamClock, "TeamClock", "team skews")
pin(team_rows.Delivered, "Delivered", "team receipt progress highest_position policy_ms")
pin(team_rows.EventsRead, "EventsRead", "team until_ms")
pin(team_rows.Outages, "Outages", "team changes")

# The values inside facts, and inside what running guards tell each other.
pin(identity.AccountKey, "AccountKey", "budget scope owner team")
pin(identity.SessionKey, "SessionKey", "owner id")
pin(identity.SpendLabels, "Who", "agent model folder project main_folder")
pin(
    tally.Tally,
    "Tally",
    "total_micro_cents currency at_ms prepaid aside overlap=unmatched stand_ins",
)
pin(tally.Prepaid, "Prepaid", "micro_cents at_ms era=reset_number turn")
pin(
    tally.UnmatchedSpend,
    "Overlap",
    "calls_ahead readings_ahead_micro_cents call_ms reading_ms guessed_ms "
    "guessed_model was_guessed_at_zero",
)
pin(tally.StandIns, "StandIns", "calls micro_cents thread turn era=reset_number since_ms at_ms")
pin(calls.LogCursor, "Mark", "name position check notes")
pin(limits.Fired, "Fired", "soft_micro_cents hard_micro_cents")
pin(team_rows.Skew, "Skew", "after_position ahead_ms")
pin(team_rows.Receipt, "Receipt", "name serial")
pin(team_rows.Progress, "Progress", "budget terms position sortings=selections zones")
pin(
    rules.Budget,
    "Budget",
    "name soft_micro_cents hard_micro_cents turns period per agents models "
    "folders is_shared projects starts rolling_ms quota has_default_hard "
    "folder_names currency is_of_policy",
)
pin(periods.Starts, "Starts", "day minute")
pin(
    rows.Running,
    "Running",
    "session who=labels estimate_micro_cents turn turn_micro_cents "
    "reserve_micro_cents began_ms branch waiting",
)
pin(rows.QueuePosition, "Place", "number ticket since_ms until_ms accounts reason")
pin(
    rules.Rules,
    "Rules",
    "budgets currency zone strict reserve_micro_cents estimate unmetered "
    "prices team member server can_cancel refuses_uncounted wait_ms "
    "ask_micro_cents policy_ms policy_zone home_folder rate_micro_cents log_folders",
)
pin(rules.OwnPrice, "OwnPrice", "glob input output cache_write cache_read cache_write_1h")
pin(messages.Message, "Message", "fact advice")
