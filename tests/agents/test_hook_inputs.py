"""What the adapters make of their hooks' inputs."""

import json
import os
from pathlib import Path

import pytest

from hydra_budgeter import agents
from hydra_budgeter.agents.common.hooks import HookContext, Moment


@pytest.mark.parametrize(
    ("name", "event", "fields", "moment"),
    [
        ("claude", "PreCompact", {"trigger": "manual"}, Moment.COMPACTION),
        ("claude", "PreCompact", {"trigger": "auto"}, None),
        ("codex", "PreCompact", {"trigger": "auto"}, None),
        ("codex", "PreModelRequest", {"kind": "sampling"}, Moment.REQUEST),
        ("codex", "PreModelRequest", {"kind": "background_compaction"}, None),
        ("codex", "PostModelRequest", {"kind": "foreground_compaction"}, Moment.RESPONSE),
    ],
)
def test_only_a_compaction_that_the_user_asks_for_is_gated(name, event, fields, moment):
    hooks = agents.named(name).hooks
    assert hooks.moment_of(hooks.moments[event], fields) is moment


@pytest.mark.parametrize(
    ("flags", "variables", "saved", "expected"),
    [
        ([], {}, None, ""),
        ([], {}, "opus[1m]", "claude-opus-latest"),
        ([], {}, "opusplan", ""),
        ([], {"ANTHROPIC_MODEL": "claude-haiku-4-5"}, "opus", "claude-haiku-4-5"),
        (["--model", "sonnet"], {"ANTHROPIC_MODEL": "opus"}, None, "claude-sonnet-latest"),
        (["--model=default"], {}, "opus", ""),
        (["--model", "opus"], {"ANTHROPIC_DEFAULT_OPUS_MODEL": "glm-5"}, None, "glm-5"),
    ],
)
def test_claudes_model_at_the_start_of_a_headless_run(flags, variables, saved, expected):
    (folder := Path.home() / ".claude").mkdir()
    (folder / "settings.json").write_text(json.dumps({"model": saved}))
    fields = {"hook_event_name": "SessionStart", "cwd": str(Path.home())}
    environment = {"HOME": os.environ["HOME"]} | variables
    hook = HookContext(fields, environment, ["claude", *flags, "-p", "go"])
    assert agents.named("claude").hooks.next_model(hook) == expected
