"""Small logs in each agent's format, written below the test's HOME."""

import json
import os
import sqlite3
import uuid
from datetime import UTC, datetime
from pathlib import Path

from hydra_budgeter.agents import agent_of
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.home import now_ms

FOLDER = "/work/my app"


def stamp(at_ms=None):
    moment = datetime.fromtimestamp((at_ms or now_ms()) / 1000, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def append(path, *rows):
    """A row is JSON, or bytes as they are."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "ab") as file:
        file.write(b"".join(row if isinstance(row, bytes) else line(row) for row in rows))
    return path


def line(row):
    """It is as compact as the agents write it."""
    return json.dumps(row, separators=(",", ":")).encode() + b"\n"


def log_of(agent, session, cursors=(), **environment):
    location = LogLocation(session, FOLDER, os.environ | environment, now_ms())
    return agent_of(agent).log(location, cursors)


def read_all(log, is_thorough=False):
    calls = log.read(is_thorough)
    while log.has_more:
        calls += log.read(is_thorough)
    return calls


def tokens(calls):
    return [tuple(call.call_usage.tokens) for call in calls]


def claude_path(session, subagent="", project="-work-my-app", home=None):
    folder = (home or Path.home() / ".claude") / "projects" / project
    name = f"{session}/subagents/agent-{subagent}" if subagent else session
    return folder / f"{name}.jsonl"


def claude_row(call_id, fresh=10, output=1, model="claude-opus-4-8", at_ms=None, text="", **usage):
    usage |= {"input_tokens": fresh, "output_tokens": output}
    content = [{"type": "text", "text": text}]
    message = {"id": call_id, "model": model, "content": content, "usage": usage}
    return {"message": message, "type": "assistant", "timestamp": stamp(at_ms)}


def thread_id(at_ms=None):
    """A UUID of version 7."""
    time, rest = f"{at_ms or now_ms():012x}", str(uuid.uuid4())
    return f"{time[:8]}-{time[8:]}-7{rest[15:]}"


def codex_path(thread, day=None):
    day = day or f"{datetime.now(UTC):%Y/%m/%d}"
    return Path.home() / ".codex/sessions" / day / f"rollout-2026-01-01T00-00-00-{thread}.jsonl"


def codex_row(kind, at_ms=None, **payload):
    return {"timestamp": stamp(at_ms), "type": kind, "payload": payload}


def codex_start(thread, model="gpt-5.5", **meta):
    return codex_row("session_meta", id=thread, **meta), codex_row("turn_context", model=model)


def codex_usage(read_in, output=0, cached=0):
    return {"input_tokens": read_in, "cached_input_tokens": cached, "output_tokens": output}


def codex_record(call_id, *usage, **payload):
    return codex_row(
        "token_usage_record", response_id=call_id, usage=codex_usage(*usage), **payload
    )


def codex_count(total, last):
    info = {"total_token_usage": codex_usage(total), "last_token_usage": last and codex_usage(last)}
    return codex_row("event_msg", type="token_count", info=info)


def gemini_path(session, project="my-app", minute=None):
    minute = minute or f"{datetime.now(UTC):%Y-%m-%dT%H-%M}"
    return Path.home() / ".gemini/tmp" / project / f"chats/session-{minute}-{session[:8]}.jsonl"


def gemini_row(call_id, model="gemini-2.5-pro", **counts):
    return {"id": call_id, "timestamp": stamp(), "type": "gemini", "tokens": counts, "model": model}


class OpenCodeDatabase:
    def __init__(self):
        self.path = Path.home() / ".local/share/opencode/opencode.db"
        self.path.parent.mkdir(parents=True)
        self.connection = sqlite3.connect(self.path, isolation_level=None)
        self.connection.executescript(
            """PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF;
            CREATE TABLE session (id TEXT PRIMARY KEY, parent_id TEXT, directory TEXT);
            CREATE INDEX by_parent ON session (parent_id);
            CREATE TABLE message (
                id TEXT PRIMARY KEY, session_id TEXT, time_created INT, time_updated INT, data TEXT
            );
            CREATE INDEX by_session ON message (session_id, time_created, id);"""
        )

    def session(self, name, parent=None):
        self.connection.execute("INSERT INTO session VALUES (?, ?, ?)", [name, parent, FOLDER])

    def message(self, name, session, fresh, cost=0, created_ms=None, data=None):
        """Writes a row, or changes it in place."""
        counts = {"input": fresh, "output": 0, "reasoning": 0, "cache": {"read": 0, "write": 0}}
        body = {"role": "assistant", "cost": cost, "tokens": counts}
        body |= {"providerID": "anthropic", "modelID": "claude-opus-4-8"}
        body["time"] = {"created": created_ms or now_ms()}
        self.connection.execute(
            """INSERT INTO message VALUES (?1, ?2, ?3, ?3, ?4)
            ON CONFLICT DO UPDATE SET time_updated = ?3, data = ?4""",
            [name, session, now_ms(), json.dumps(body) if data is None else data],
        )
