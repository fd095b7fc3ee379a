"""The guard process's memory over 100,000 cost updates."""

import asyncio

from tests.bench.measure import resident_megabytes
from tests.daemon import Daemon

TURN = "; ".join(["spend 1"] * 500)


async def measure(home):
    daemon = Daemon(home)
    client = await daemon.start("SOFT=none\nHARD=none")
    try:
        session, pid, sizes = await client.begin(), await daemon.guard_pid(), []
        for turn in range(1, 221):
            await client.prompt(session, TURN)
            client.updates.clear()
            if turn in (20, 220):
                await daemon.expect(spent=500 * turn)
                sizes.append(resident_megabytes(pid))
        detail = f"{sizes[1]:.1f} / {sizes[0]:.1f} MB"
        return [("resident size after 100,000 updates / before", sizes[1] / sizes[0], 1.05, detail)]
    finally:
        await daemon.stop()


def run(home):
    return asyncio.run(measure(home))
