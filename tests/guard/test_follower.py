import threading

from hydra_budgeter.agents import claude
from hydra_budgeter.agents.agent import Log, Place
from hydra_budgeter.core import events
from hydra_budgeter.core.identity import SessionKey, Who
from hydra_budgeter.guard.follower import Follower, Trail
from tests.core.desk import Desk
from tests.support import until


async def test_a_log_that_hangs_is_waited_for_once_and_its_calls_come_later():
    desk, session = Desk("ESTIMATE=true"), SessionKey("agent", "s")
    released, reads, taken = threading.Event(), [], []

    class Hanging(Log):
        find_all = None

        def read(self, is_thorough):
            reads.append(released.wait(30))
            return [desk.logged(1)]

    async def take(event):
        taken.extend(event.calls)

    desk.describe(session)
    follower = Follower(desk.ledger, desk.sessions, take)
    trail = Trail(claude.AGENT._replace(log=Hanging), "agent", Place("s", "/", {}), Who(), 0)
    await follower.follow(session, trail)
    for _ in range(1000):
        await follower.read_before(events.PromptArrived(session))
    assert taken == []
    released.set()
    await until(lambda: taken)
    assert reads == [True]
