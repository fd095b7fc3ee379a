"""The work of `team publish`."""

import asyncio

from hydra_budgeter.cli import ordering, teaming
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.rows import Incident
from hydra_budgeter.core.rules import Rules
from hydra_budgeter.core.text import clipped, inert
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.report.team_overview import changes
from hydra_budgeter.settings import lines, policy
from hydra_budgeter.settings.load import load, rules_of, settings_from
from hydra_budgeter.settings.policy import Policy
from hydra_budgeter.store.bookkeeper import Bookkeeper
from hydra_budgeter.team import survey
from hydra_budgeter.team.server import Server
from hydra_budgeter.team.visit import visit


def publish(home: Home, is_dry: bool, withdraws: bool) -> None:
    own = settings_from(lines.read_conf(home), home.environment).rules
    draft = Policy(0, own.member, own.currency, "UTC", {}) if withdraws else _draft(home, own)
    known = policy.remembered(home, own.team_place)

    async def put(server: Server) -> list[str]:
        try:
            stored = await server.policy()
        except UserError:
            # One that can't be read is mended by replacing it.
            stored = None
        old = max(filter(None, (stored, known)), key=lambda each: each.at_ms, default=None)
        differences = changes(old, draft)
        if old is not stored and not differences and draft.budgets:
            differences = changes(stored, draft)
        for line in differences:
            print(f"  {line}")
        if differences and not is_dry:
            await server.publish(draft, known.at_ms if known else 0)
            await _name_older_members(server, draft)
        return differences

    differences = teaming.with_server(home, put)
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


def _draft(home: Home, own: Rules) -> Policy:
    budgets = {each.name: policy.terms_of(each, own) for each in own.budgets if each.is_shared}
    if not budgets:
        raise UserError(
            f"No section of {home.conf} has SHARED=true, so there is nothing to publish. "
            "To end the team's policy, add --withdraw."
        )
    if not (zone := getattr(own.zone, "key", None)):
        raise UserError("This machine's time zone has no name. Set TIMEZONE for the team.")
    draft = Policy(0, own.member, own.currency, zone, budgets)
    # Every member has to be able to read it.
    rules_of(policy.decoded(draft.encoded()), home.environment)
    return draft


async def _name_older_members(server: Server, draft: Policy) -> None:
    for member, version, _ in await survey.members(server, draft.budgets, await server.now_ms()):
        if version == survey.FIRST_RELEASE:
            print(inert(f"{member} has lately used release {version}, which follows no policy."))


def _put_on_record(home: Home, fact: str) -> None:
    with Bookkeeper(home, load(home).rules) as bookkeeper:
        ledger = bookkeeper.ledger
        incident = Incident(ledger.new_id(), now_ms(), "publish", fact, member=ledger.rules.member)
        ledger.post(incident)

        async def tell() -> None:
            async with visit(bookkeeper) as team:
                assert team is not None
                await ordering.tell_team(home, team, incident)

        asyncio.run(tell())
    ordering.alert(home, ledger.rules, incident)
