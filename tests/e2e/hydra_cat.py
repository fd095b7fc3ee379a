"""`hydra cat --cwd FOLDER -p TEXT` for the stand-in host. Like the real one, it always exits 0."""

import argparse
import asyncio
import json
import os
from pathlib import Path

from hydra_budgeter.demo.client import Client


async def main():
    parser = argparse.ArgumentParser()
    for name in "verb", "--cwd", "-p":
        parser.add_argument(name)
    asked, home = parser.parse_args(), Path(os.environ["HYDRA_ACP_HOME"])
    url = json.loads((home / "daemon.pid").read_text())["wsUrl"]
    client = await Client.open(url, (home / "auth-token").read_text(), "hydra-acp-cat")
    session = await client.new_session(asked.cwd)
    await client.prompt(session, asked.p, ancillary=True)
    print(client.shown(session))
    await client.peer.call("session/detach", {"sessionId": session})
    await client.socket.close()


if __name__ == "__main__":
    asyncio.run(main())
