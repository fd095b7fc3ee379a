"""How fast the proxy relays a stream."""

import json
import sys

from tests.bench.measure import medians, ratio
from tests.editor import Editor
from tests.support import BUDGETER

CHUNKS = 100_000
PLAIN_LOOP = """
import json, subprocess, sys
for line in subprocess.Popen(sys.argv[1:], stdout=subprocess.PIPE).stdout:
    json.loads(line)
    sys.stdout.buffer.write(line)
    sys.stdout.buffer.flush()
"""


def run(home):
    home.conf.write_text("SOFT=none\nHARD=1e9\nSTRICT=true")
    update = {"sessionUpdate": "agent_message_chunk", "content": {"type": "text", "text": "word "}}
    chunk = {
        "jsonrpc": "2.0",
        "method": "session/update",
        "params": {"sessionId": "s", "update": update},
    }
    (stream := home.path / "stream").write_text((json.dumps(chunk) + "\n") * CHUNKS)
    player = ["sh", "-c", f"while read line; do cat {stream}; done"]
    relays = [
        Editor(*BUDGETER, "wrap", "--", *player),
        Editor(sys.executable, "-c", PLAIN_LOOP, *player),
    ]

    def relay(editor):
        editor.write({})
        assert len(editor.process.stdout.read(stream.stat().st_size)) == stream.stat().st_size

    times = medians(5, *(lambda each=each: relay(each) for each in relays))
    yield ratio("100,000 chunks / a loop that parses each line", *times, 1)
    for each in relays:
        each.quit()
