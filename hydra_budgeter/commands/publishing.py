"""Publishes a team's policy, or withdraws it, and says what that changes."""

import asyncio
from collections.abc import Iterator

from hydra_budgeter.commands import from_shell, team_access
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.ledger.rows import Incident
from hydra_budgeter.core.money import DOLLARS, exact, spell
from hydra_budgeter.core.periods import LAST_MS
from hydra_budgeter.core.wording.budget_wording import title
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.report.remarks import Remarks
from hydra_budgeter.report.team_overview import changes
from hydra_budgeter.settings import lines, load, policy
from hydra_budgeter.settings.layering import binds_all
from hydra_budgeter.settings.policy import Policy
from hydra_budgeter.store.ledger_sync import LedgerSync
from hydra_budgeter.team.one_shot import team_for_command
from hydra_budgeter.team.server import Server

_NAMING_KEYS = ("PERIOD", "STARTS", "WINDOW", "PER")


def publish(home: Home, is_dry: bool, withdraws: bool) -> None:
    conf = lines.read_conf(home)
    own = load.settings_from(conf, home.environment).rules
    draft = Policy(0, own.member, own.currency, "UTC", {}) if withdraws else _draft(home, own)
    known, remarks = policy.remembered(home, own.team_place), Remarks(home)
    # Show the file's warnings, such as for a mistyped key, as they will be under this policy.
    in_force = {own.team_place: draft._replace(at_ms=LAST_MS)}
    for warning in load.with_policy(conf, home, in_force).warnings:
        remarks.add(warning)

    async def put(server: Server) -> list[str]:
        try:
            stored = await server.policy()
        except UserError:
            # A policy that can't be read is mended by replacing it.
            stored = None
        old = max(filter(None, (stored, known)), key=lambda each: each.at_ms, default=None)
        differences = changes(old, draft)
        if old is not stored and not differences and draft.budgets:
            differences = changes(stored, draft)
        for line in differences:
            print(f"  {line}")
        for caution in _cautions(home, old, draft) if differences else ():
            remarks.add(caution)
        if differences and not is_dry:
            await server.publish(draft, known.at_ms if known else 0)
        return differences

    differences = team_access.with_server(home, put)
    if not differences:
        print(
            "There is no policy to withdraw." if withdraws else "The policy is as this file has it."
        )
    elif is_dry:
        print("Nothing was published, as this is a dry run.")
    else:
        verb = "Withdrew" if withdraws else "Published"
        print(
            f"{verb} the policy of team {own.team}. Running guards follow within 3 s.", flush=True
        )
        _put_on_record(home, f"{verb} the policy: {clipped('; '.join(differences), 900)}.")
    remarks.say()


def _cautions(home: Home, old: Policy | None, new: Policy) -> Iterator[str]:
    """Warns of the effects of a new policy that its publisher may not expect."""
    for name in _starting_anew(old, new):
        yield (
            f"The count of {title(name)} starts anew. Each machine adds its spend of the period "
            "when it is next in touch, so the spend of machines that are gone is left out."
        )
    if not binds_all(load.rules_of(new, home.environment)):
        yield (
            "No hard limit of the team's covers all sessions, so a member whose file has no HARD "
            f"stops at the default of {spell(load.DEFAULT_HARD_MICRO_CENTS, new.currency)}."
        )
    if new.budgets and new.currency != DOLLARS and not new.rate:
        yield (
            f"Most agents' spend is in {DOLLARS}, and counts toward no budget in {new.currency} "
            "on a machine without RATE. Set RATE here, and publish again."
        )


def _starting_anew(old: Policy | None, new: Policy) -> Iterator[str]:
    """Names the budgets that get a new account, as their currency, period or scope has changed."""
    if not (old and old.budgets):
        return
    before = {name.lower(): terms for name, terms in old.budgets.items()}
    for name, terms in new.budgets.items():
        known = before.get(name.lower())
        has_other_days = "PERIOD" in terms and old.zone != new.zone
        is_same = known and all(known.get(key) == terms.get(key) for key in _NAMING_KEYS)
        if not is_same or has_other_days or old.currency != new.currency:
            yield name


def _draft(home: Home, own: Rules) -> Policy:
    budgets = {each.name: policy.terms_of(each, own) for each in own.budgets if each.is_shared}
    if not budgets:
        raise UserError(
            f"No section of {home.conf} has SHARED=true, so there is nothing to publish. "
            "To end the team's policy, add --withdraw."
        )
    if not (zone := getattr(own.zone, "key", None)):
        raise UserError("This machine's time zone has no name. Set TIMEZONE for the team.")
    rate = exact(own.rate_micro_cents) if own.rate_micro_cents else ""
    draft = Policy(0, own.member, own.currency, zone, budgets, rate)
    # This raises if a member would be unable to read the policy.
    load.rules_of(policy.decoded(draft.encoded()), home.environment)
    return draft


def _put_on_record(home: Home, fact: str) -> None:
    with LedgerSync(home, load.load(home).rules) as ledger_sync:
        ledger = ledger_sync.ledger
        incident = Incident(ledger.new_id(), now_ms(), "publish", fact, member=ledger.rules.member)
        ledger.post(incident)

        async def tell() -> None:
            async with team_for_command(ledger_sync) as team:
                assert team is not None
                await from_shell.tell_team(home, team, incident)

        asyncio.run(tell())
    from_shell.alert(home, ledger.rules, incident)
