"""An agent in a terminal, as its hooks and its log show it. A thousand tokens cost a dollar."""

import itertools
import json
import os
import shlex
import shutil
import subprocess
import sys
import threading
import uuid
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from subprocess import PIPE

import psutil

from tests.agents import logs
from tests.support import BUDGETER, wait_until

PRICES = "[price:*]\nINPUT=1000\nOUTPUT=0\n"
EVENTS = {
    "claude": ("UserPromptSubmit", "PostToolBatch", "Stop"),
    "codex": ("UserPromptSubmit", "PreToolUse", "Stop"),
    "gemini": ("BeforeAgent", "BeforeModel", "AfterAgent"),
    "opencode": ("chat.message", "chat.params", "session.idle"),
}
SERVER = "hydra_budgeter.hooks.server"
_NUMBERS = itertools.count()


def guards_of(home_path):
    def is_guard(process):
        words = process.info["cmdline"] or []
        with suppress(psutil.Error):
            return SERVER in words and process.environ()["HYDRA_ACP_HOME"] == str(home_path)

    return list(filter(is_guard, psutil.process_iter(["cmdline"])))


def end_guards(home_path):
    """As they would end by themselves a few seconds later."""
    for guard in guards_of(home_path):
        with suppress(psutil.Error):
            guard.terminate()
    wait_until(lambda: not guards_of(home_path), 60)


def with_patched_guard(folder, patch):
    """A command for hooks whose guard first runs this code."""
    (folder / "sitecustomize.py").write_text(patch)
    python = folder / "patched-python"
    python.write_text(f'#!/bin/sh\nPYTHONPATH={folder} exec {sys.executable} "$@"\n')
    python.chmod(0o755)
    script = (
        f"import sys; sys.executable = {str(python)!r}; import hydra_budgeter.cli as c; c.main()"
    )
    return [sys.executable, "-c", script]


class Agent:
    def __init__(self, name, *arguments, session=None, env=None, program=BUDGETER):
        self.name, self.env = name, os.environ | (env or {})
        self.command = f"{shlex.join(map(str, program))} hook {name} || exit"
        script = Path.home() / f"bin-{next(_NUMBERS)}" / name
        script.parent.mkdir()
        shutil.copy(Path(__file__).with_name("runner.py"), script)
        command = [sys.executable, "-IS", script, *arguments]
        self.process = subprocess.Popen(command, stdin=PIPE, stdout=PIPE, stderr=PIPE, text=True)
        self._answers, self._database = {}, None
        threading.Thread(target=self._listen, daemon=True).start()
        self.open(session)

    def open(self, session=None):
        self.session = session or logs.thread_id()
        paths = {"claude": logs.claude_path, "codex": logs.codex_path, "gemini": logs.gemini_path}
        self.log = paths[self.name](self.session) if self.name in paths else None
        if self.name == "codex" and not self.log.exists():
            logs.append(self.log, *logs.codex_start(self.session))
        elif self.name == "gemini" and not self.log.exists():
            logs.append(self.log, {"sessionId": self.session})
        elif self.name == "opencode":
            self._database = self._database or logs.OpenCodeDatabase()
            self._database.session(self.session)
        return self

    def _listen(self):
        for line in self.process.stdout:
            number, code, out, err = json.loads(line)
            if code or err:
                self._answers[number].set_exception(AssertionError(f"exit code {code}: {err}"))
            else:
                self._answers[number].set_result(json.loads(out or "{}"))

    def send(self, text):
        self._answers[number := next(_NUMBERS)] = answer = Future()
        print(json.dumps([number, self.command, text, self.env]), file=self.process.stdin)
        self.process.stdin.flush()
        return answer

    def start(self, event, **fields):
        body = {"hook_event_name": event, "session_id": self.session, "cwd": logs.FOLDER}
        body |= {"transcript_path": str(self.log)} if self.log else {}
        return self.send(json.dumps(body | fields))

    def fire(self, event, **fields):
        return self.start(event, **fields).result(60)

    def prompt(self, **fields):
        return self.fire(EVENTS[self.name][0], **{"prompt": "go on"} | fields)

    def call(self, dollars, subagent="", **details):
        call_id, tokens = str(uuid.uuid4()), round(dollars * 1000)
        if self.name == "claude":
            path = logs.claude_path(self.session, subagent)
            logs.append(path, logs.claude_row(call_id, tokens, **details))
        elif self.name == "codex":
            logs.append(self.log, logs.codex_record(call_id, tokens, **details))
        elif self.name == "gemini":
            logs.append(self.log, logs.gemini_row(call_id, input=tokens))
        else:
            self._database.message(call_id, self.session, tokens)

    def start_step(self, dollars=0, subagent=""):
        """A call, and the hook that follows it."""
        if dollars:
            self.call(dollars, subagent)
        return self.start(EVENTS[self.name][1], **({"agent_id": subagent} if subagent else {}))

    def step(self, dollars=0, subagent=""):
        return self.start_step(dollars, subagent).result(60)

    def answer(self, dollars=0):
        if dollars:
            self.call(dollars)
        return self.fire(EVENTS[self.name][2])

    def guards(self):
        """Those of its home."""
        return guards_of(self.env["HYDRA_ACP_HOME"])

    def die(self):
        self.process.kill()
        self.process.wait()

    def die_with_guard(self):
        """As in a power cut."""
        guards = self.guards()
        for each in guards:
            each.kill()
        self.die()
        return guards
