"""Hooks for the events that an agent's version has, and hooks that an earlier `setup` wrote."""

import json
from pathlib import Path

import pytest

from tests.doctor.machine import doctor, hook

SET_UP = "Fix: run `budgeter setup --terminal`."


def events(file):
    return set(json.loads((Path.home() / file).read_text())["hooks"])


@pytest.mark.parametrize(
    ("version", "expected"),
    [
        ("", set()),
        ("2.1.99 (Claude Code)", set()),
        ("2.1.318 (Claude Code)", {"PostModelSwitch"}),
        ("2.1.335 (Claude Code)", {"PostModelSwitch", "Interrupt"}),
        ("3.0", {"PostModelSwitch", "Interrupt"}),
    ],
)
def test_claude_gets_no_event_that_it_might_ask_its_user_about(install, version, expected):
    install("claude", version)
    said = hook("claude")
    assert events(".claude/settings.json") & {"PostModelSwitch", "Interrupt"} == expected
    assert ("Interrupt, so it gets no hook there" in said) == ("Interrupt" not in expected)
    assert SET_UP not in doctor()


def test_codex_gets_every_event_unless_it_is_known_to_be_older(install):
    hook("codex")
    assert "PreModelRequest" in events(".codex/hooks.json")
    install("codex", "codex-cli 0.150.0")
    (Path.home() / ".codex/config.toml").unlink()
    hook("codex")
    assert "PreModelRequest" not in events(".codex/hooks.json")


def test_hooks_that_lack_newer_events_still_protect_and_are_to_be_written_again(install):
    install("claude", "2.1.318")
    hook("claude")
    install("claude", "2.1.341")
    said = doctor()
    assert f"its hook is installed, but not for Interrupt. {SET_UP}" in said
    assert "You are protected" in said
    hook("claude")
    assert SET_UP not in doctor()


def test_an_event_that_a_downgraded_claude_lacks_is_to_be_taken_out(install):
    install("claude", "2.1.341")
    hook("claude")
    install("claude", "2.1.318")
    said = doctor()
    assert "also for Interrupt. `claude --version` shows no version here that has" in said
    assert f"at each start. {SET_UP}" in said


def test_a_plugin_of_another_version_confirms_nothing():
    hook("opencode")
    (plugin,) = (Path.home() / ".config/opencode").rglob("*.js")
    plugin.write_text(plugin.read_text().replace("export", "// export"))
    said = doctor()
    assert f"this version of the budgeter writes. {SET_UP}" in said
    assert "is not confirmed" in said
