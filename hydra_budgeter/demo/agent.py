"""An ACP agent that spends what it is told to. Run it as a script; it needs only Python.

A prompt is steps with `;` between them:

    spend 1.5          add to the running total, and report it
    report 4           report this as the running total
    drip 0.5 20        spend 0.5, up to 20 times, until cancelled
    call 900 950 0.2   a model call as Claude shows it; its cost is reported at the turn's end
    context 900        a model call as Codex shows it, with no cost
    logged 900         a model call with that much input, which shows only in a log like Codex's
    subagent 900 20    start a subagent that logs up to 20 such calls, and that a cancel stops
    runaway 900 20     the same, but as with Codex, only the end of the process stops it
    model NAME         the model that Claude-like calls name
    switch NAME        announce another model for the session
    tokens 1000 200    the input and output counts of the result
    stream 50          that many chunks of text
    pause 0.1          seconds
    hang               wait to be cancelled
    permission         ask the client's permission, and say what it chose
    fail               end the turn with an error
    crash              exit
    send {json}        that update
    afterwards         end the turn, and take the remaining steps unprompted

Any other step is said back. Prompts are appended to the file that $AGENT_PROMPTS names.
Logs are written only below $CODEX_HOME, which those steps need.
"""

import argparse
import json
import os
import queue
import sys
import threading
import uuid
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

Json = dict[str, Any]
STEP_SECONDS = 0.05
SUBAGENT_CALL_SECONDS = 0.3
_writing = threading.Lock()
_answers: queue.Queue[Json] = queue.Queue()


def write(**message: object) -> None:
    with _writing:
        print(json.dumps({"jsonrpc": "2.0", **message}), flush=True)


class Rollout:
    """The log of one thread, as Codex writes it."""

    def __init__(self, thread: str, root: str, model: str) -> None:
        folder = Path(os.environ["CODEX_HOME"], "sessions", f"{datetime.now(UTC):%Y/%m/%d}")
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / f"rollout-pretend-{thread}.jsonl"
        self._add("session_meta", id=thread, session_id=root)
        self._add("turn_context", model=model)

    def call(self, input_tokens: int) -> None:
        usage = {"input_tokens": input_tokens, "output_tokens": 0}
        self._add("token_usage_record", response_id=str(uuid.uuid4()), usage=usage)

    def _add(self, kind: str, **payload: object) -> None:
        row = {"timestamp": datetime.now(UTC).isoformat(), "type": kind, "payload": payload}
        with open(self._path, "a") as log:
            log.write(json.dumps(row) + "\n")


class Conversation:
    """One session of the scripted agent, and its running total."""

    def __init__(self, name: str, options: argparse.Namespace) -> None:
        self.name, self.currency, self.model = name, options.currency, options.model
        self.saved = Path(options.keep, name) if options.keep else None
        self.total = float(self.saved.read_text()) if self.saved and self.saved.exists() else 0.0
        self.cancelled = threading.Event()
        self.unreported, self.used = 0.0, 1000
        self.meta: Json = {}
        self.result: Json = {}

    def update(self, kind: str, **fields: object) -> None:
        update = {"sessionUpdate": kind, **fields}
        write(method="session/update", params={"sessionId": self.name, "update": update})

    def say(self, text: str) -> None:
        self.update("agent_message_chunk", content={"type": "text", "text": text})

    def report(self, total: float) -> None:
        self.total = total
        if self.saved:
            self.saved.write_text(str(total))
        cost = {"amount": total, "currency": self.currency}
        self.update("usage_update", used=self.used, size=200_000, cost=cost)

    def call(self, *sizes: str) -> None:
        for size in sizes:
            self.used = int(size)
            self.update("usage_update", used=self.used, size=200_000, **self.meta)
        self.cancelled.wait(STEP_SECONDS)

    def run_subagent(self, input_tokens: int, calls: int, stopped: threading.Event) -> None:
        log = Rollout(str(uuid.uuid4()), self.name, self.model)
        for _ in range(calls):
            if stopped.wait(SUBAGENT_CALL_SECONDS):
                return
            log.call(input_tokens)

    def take(self, step: str) -> None:
        match step.split():
            case ["spend", amount]:
                self.report(self.total + float(amount))
            case ["report", amount]:
                self.report(float(amount))
            case ["drip", amount, times]:
                for _ in range(int(times)):
                    self.report(self.total + float(amount))
                    if self.cancelled.wait(2 * STEP_SECONDS):
                        break
            case ["call", start, end, amount]:
                self.unreported += float(amount)
                self.call(start, end)
            case ["context", size]:
                self.call(size)
            case ["logged", tokens]:
                Rollout(self.name, self.name, self.model).call(int(tokens))
                self.cancelled.wait(STEP_SECONDS)
            case ["subagent" | "runaway" as kind, tokens, calls]:
                stopped = self.cancelled if kind == "subagent" else threading.Event()
                work = int(tokens), int(calls), stopped
                threading.Thread(target=self.run_subagent, args=work, daemon=True).start()
            case ["model", name]:
                self.meta = {"_meta": {"_claude/model": name}}
            case ["switch", name]:
                self.update("current_model_update", currentModel=name)
            case ["tokens", read, written]:
                counts = {"inputTokens": int(read), "outputTokens": int(written)}
                self.result["usage"] = counts | {"totalTokens": int(read) + int(written)}
            case ["stream", count]:
                for number in range(int(count)):
                    self.say(f"{number} ")
            case ["pause", seconds]:
                self.cancelled.wait(float(seconds))
            case ["hang"]:
                self.cancelled.wait()
            case ["permission"]:
                choices = [{"optionId": "yes", "name": "Yes", "kind": "allow_once"}]
                params = {
                    "sessionId": self.name,
                    "toolCall": {"toolCallId": "1"},
                    "options": choices,
                }
                write(id="permission", method="session/request_permission", params=params)
                self.say(json.dumps(_answers.get().get("result")))
            case ["crash"]:
                os._exit(1)
            case ["send", *_]:
                update = json.loads(step.strip().removeprefix("send"))
                self.update(update.pop("sessionUpdate"), **update)
            case [_, *_]:
                self.say(step.strip()[:200])

    def take_all(self, steps: str) -> None:
        for step in steps.split(";"):
            if not self.cancelled.is_set():
                self.take(step)
        if self.unreported:
            total, self.unreported = self.total + self.unreported, 0
            self.report(total)

    def answer(self, request_id: object, text: str) -> None:
        now, _, afterwards = text.partition("afterwards")
        self.result = {}
        self.take_all(now)
        if "fail" in map(str.strip, now.split(";")):
            write(id=request_id, error={"code": -32603, "message": "told to fail"})
            return
        reason = "cancelled" if self.cancelled.is_set() else "end_turn"
        write(id=request_id, result={"stopReason": reason, **self.result})
        if afterwards:
            self.cancelled.wait(4 * STEP_SECONDS)
            self.take_all(afterwards)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--name", default="pretend")
    parser.add_argument("--model", default="claude-sonnet-4-5")
    parser.add_argument("--currency", default="USD")
    parser.add_argument("--keep", help="a folder in which running totals survive a restart")
    options = parser.parse_args()
    conversations: dict[str, Conversation] = {}
    for line in sys.stdin.buffer:
        message = json.loads(line)
        params, method = message.get("params") or {}, message.get("method")
        name = params.get("sessionId") or f"pretend_{os.urandom(6).hex()}"
        result: Json = {}
        if method is None:
            _answers.put(message)
        elif method == "initialize":
            result = {"protocolVersion": 1, "agentCapabilities": {"loadSession": True}}
            result["agentInfo"] = {"name": options.name, "version": "1"}
            result["_meta"] = {"steering": {"supported": True}}
        elif method == "_session/steering":
            result = {"outcome": "injected"}
        elif method in ("session/new", "session/load"):
            conversations[name] = Conversation(name, options)
            offered = [{"modelId": options.model, "name": options.model}]
            models = {"currentModelId": options.model, "availableModels": offered}
            result = {"sessionId": name, "models": models}
        elif method == "session/cancel":
            conversations[name].cancelled.set()
        elif method == "session/prompt":
            text = " ".join(block.get("text", "") for block in params["prompt"])
            if path := os.environ.get("AGENT_PROMPTS"):
                with open(path, "a") as prompts:
                    prompts.write(json.dumps(text[:200]) + "\n")
            conversations[name].cancelled.clear()
            work = conversations[name].answer
            threading.Thread(target=work, args=(message["id"], text), daemon=True).start()
            continue
        if method and "id" in message:
            write(id=message["id"], result=result)


if __name__ == "__main__":
    main()
    # A normal exit would wait for a turn's thread, which may be holding stdout.
    os._exit(0)
