import os
import random
import signal
import subprocess
from pathlib import Path
from subprocess import PIPE

import pytest

from tests.support import BUDGETER, budgeter, until


def is_alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True).stdout
    return state.strip()[:1] not in (b"", b"Z")


@pytest.mark.parametrize("proxy", ["wrap", "meter"])
def test_every_byte_in_order(proxy, tmp_path):
    chance = random.Random(3)
    lines = [
        b'{ "id" : 1,\t"result": {"x": 1.50e0, "y": "\\ud83d \xff"} }\r\n',
        b'{"method":"session/update","params":{"update":{"sessionUpdate":"usage_update"}}}\n',
        b'{"method":["session/prompt"],"id":{},"params":7}\n',
        b'not JSON "error" usage_update\n\n',
        b'["method", "result"]\n',
        b"[" * 10**5 + b'"result"\n',
        chance.randbytes(300_000),
    ]
    data = b"".join(chance.choices(lines, k=200))
    data += b'\n{"result":"' + b"x" * 30_000_000 + b'"}\nno newline, "method"'
    (tmp_path / "in").write_bytes(data)
    with open(tmp_path / "in") as source, open(tmp_path / "out", "w") as sink:
        subprocess.run([*BUDGETER, proxy, "--", "cat"], stdin=source, stdout=sink, check=True)
    assert (tmp_path / "out").read_bytes() == data


def test_stderr_flags_and_the_exit_code():
    done = budgeter(
        "wrap", "sh", "-c", 'echo "$0" >&2; echo out; exit 9', "--help", code=9, input=""
    )
    assert (done.stdout, done.stderr) == ("out\n", "--help\n")


@pytest.mark.parametrize(
    ("arguments", "code"),
    [(["--", "/no/such"], 127), (["--max-cost", "x", "--", "cat"], 1), ([], 2)],
)
def test_what_cannot_start(arguments, code):
    assert budgeter("wrap", *arguments, code=code).stderr.count("\n") == 1


@pytest.mark.parametrize(
    ("ending", "code"),
    [
        (signal.SIGTERM, 5),
        (signal.SIGHUP, -signal.SIGHUP),
        (signal.SIGKILL, -9),
        ("outright", -9),
        ("exit", 0),
    ],
)
async def test_signals_pass_and_no_child_is_left(editor, ending, code):
    script = "trap 'exit 5' TERM; (trap '' TERM HUP; exec sleep 99) & echo $!; read line"
    wrap = editor("wrap", agent=["sh", "-c", script])
    process = wrap.process
    grandchild = int(process.stdout.readline())
    if ending == "exit":
        os.write(process.stdin.fileno(), b"\n")
    elif ending == "outright":
        wrap.kill_outright()
    else:
        process.send_signal(ending)
    assert process.wait(30) == code
    await until(lambda: not is_alive(grandchild))


async def test_a_client_that_does_not_read_holds_the_agent_back(editor, tmp_path):
    script = f"yes | head -c 50000000; touch {tmp_path}/done"
    process = editor("wrap", agent=["sh", "-c", script]).process
    taken = len(process.stdout.read(40_000_000))
    assert not Path(tmp_path, "done").exists()
    assert taken + len(process.stdout.read()) == 50_000_000


def test_the_agent_goes_when_its_client_has():
    process = subprocess.Popen([*BUDGETER, "wrap", "yes"], stdin=PIPE, stdout=PIPE)
    process.stdout.close()
    assert process.wait(30) == -signal.SIGTERM
