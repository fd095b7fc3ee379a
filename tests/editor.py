import json
import os
import signal
import subprocess
from subprocess import PIPE


class Editor:
    """A client on an agent's stdio, or a proxy's."""

    def __init__(self, *command, **options):
        self.process = subprocess.Popen(command, stdin=PIPE, stdout=PIPE, **options)
        self.updates, self.calls = [], 0

    def send(self, method, params):
        self.calls += 1
        self.write({"jsonrpc": "2.0", "id": self.calls, "method": method, "params": params})
        return self.calls

    def write(self, message):
        self.process.stdin.write(json.dumps(message).encode() + b"\n")
        self.process.stdin.flush()

    def read(self):
        message = json.loads(self.process.stdout.readline())
        if message.get("method") == "session/update":
            self.updates.append(message["params"]["update"])
        return message

    def result(self, request_id):
        while (message := self.read()).get("id") != request_id:
            pass
        return message.get("result")

    def call(self, method, **params):
        return self.result(self.send(method, params))

    def begin(self, load=None, cwd="/work/app"):
        self.call("initialize", protocolVersion=1)
        opening = ("session/load", {"sessionId": load}) if load else ("session/new", {})
        self.session = self.call(opening[0], cwd=cwd, mcpServers=[], **opening[1])["sessionId"]
        return self

    def start_turn(self, text):
        prompt = [{"type": "text", "text": text}]
        return self.send("session/prompt", {"sessionId": self.session, "prompt": prompt})

    def ask(self, text):
        return self.result(self.start_turn(text))["stopReason"]

    def shown(self):
        chunks = (update for update in self.updates if update["sessionUpdate"].endswith("_chunk"))
        return "".join(chunk["content"]["text"] for chunk in chunks)

    def costs(self):
        return [update["cost"]["amount"] for update in self.updates if "cost" in update]

    def worker(self):
        """The process behind a proxy's decoy."""
        return int(subprocess.check_output(["pgrep", "-P", str(self.process.pid)]))

    def kill_outright(self):
        """As a power cut does."""
        os.kill(self.worker(), signal.SIGKILL)

    def quit(self):
        self.process.communicate(timeout=30)
        return self.process.returncode
