import threading

from hydra_budgeter.agents import claude
from hydra_budgeter.agents.common.log import Log, LogLocation
from hydra_budgeter.catchup.attribution import LogSource
from hydra_budgeter.catchup.follower import Follower
from hydra_budgeter.core.identity import SessionKey, SpendLabels
from hydra_budgeter.core.session import events
from tests.core.desk import Desk
from tests.support import until


async def test_a_log_that_hangs_is_waited_for_once_and_its_calls_come_later():
    desk, session = Desk("ESTIMATE=true"), SessionKey("agent", "s")
    released, reads, taken = threading.Event(), [], []

    class Hanging(Log):
        find_all = root = None

        def read(self, is_thorough):
            reads.append(released.wait(30))
            return [desk.logged(1)]

    async def take(event):
        taken.extend(event.calls)
        return True

    desk.describe(session)
    follower = Follower(desk.ledger, desk.sessions, take, 25)
    source = LogSource(
        claude.AGENT._replace(log=Hanging), "agent", LogLocation("s", "/", {}), SpendLabels(), 0
    )
    await follower.follow(session, source)
    for _ in range(1000):
        await follower.read_before(events.PromptArrived(session))
    assert taken == []
    released.set()
    await until(lambda: taken)
    assert reads == [True]
