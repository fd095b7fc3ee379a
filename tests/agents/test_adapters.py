"""An agent is one file in agents/, which is found without any list."""

import json
import shutil
import subprocess
import sys
import venv
from datetime import UTC, datetime
from pathlib import Path

import pytest

import hydra_budgeter
from hydra_budgeter import agents
from tests.agents import logs
from tests.hooks.agent import PRICES


@pytest.fixture
def program(tmp_path):
    """The command of an installation that has one more file than this one."""
    venv.create(root := tmp_path / "venv", symlinks=True)
    (packages,) = root.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(str(Path(pytest.__file__).parents[1]))
    copy = shutil.copytree(Path(hydra_budgeter.__file__).parent, packages / "hydra_budgeter")
    shutil.copy(Path(__file__).with_name("fifth.py"), copy / "agents")
    return [str(root / "bin/python"), "-P", "-m", "hydra_budgeter"]


def spend(session, dollars, time):
    row = {"id": session, "time": time, "model": "m", "input": dollars * 1000, "output": 0}
    logs.append(Path.home() / f".fifth/logs/{session}.jsonl", row)


def test_a_fifth_agent_is_one_new_file(program, home, agent):
    def run(*words):
        return subprocess.check_output([*program, *words], text=True, timeout=60)

    home.conf.write_text(f"SOFT=none\nHARD=10\n{PRICES}")
    spend("old", 3, "2026-01-05T10:00:00Z")
    assert "The Fifth: installed the hooks" in run("setup", "--terminal")
    hooks = json.loads((Path.home() / ".fifth/settings.json").read_text())["hooks"]
    assert list(hooks) == ["Prompt", "BeforeCall", "Answer"]
    assert "The Fifth: $3.00, from 1 call in 1 session." in run("import")
    for command in "setup", "import", "hook":
        assert "fifth" in run(command, "--help")

    fifth = agent("fifth", program=program)
    assert fifth.fire("Prompt", prompt="go") == {}
    spend(fifth.session, 11, datetime.now(UTC).isoformat())
    fifth.fire("Answer")
    assert "spent $11.00" in fifth.fire("Prompt", prompt="go on")["reason"]


def test_listing_the_agents_imports_none_of_them():
    script = "import sys; from hydra_budgeter import agents; agents.names(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {name for name in loaded if name.startswith(("hydra_budgeter.", "msgspec"))} == {
        "hydra_budgeter.agents",
        "hydra_budgeter.version",
    }


def test_each_adapter_is_named_after_its_agent():
    assert tuple(agents.named(name).name for name in agents.names()) == agents.names()


def test_a_name_with_two_agents_in_it_goes_to_the_one_that_is_listed_first():
    assert agents.agent_of("OpenCode-with-gemini").name == "opencode"


@pytest.mark.parametrize(
    ("name", "command", "expected"),
    [
        ("gemini", ["/bin/opencode", "acp"], "opencode"),
        ("my-codex", ["/bin/start"], "codex"),
        ("goose", ["goose", "acp", "--model", "gemini-3"], None),
        ("work", ["sudo", "-u", "pi", "claude-agent-acp"], "claude"),
        ("work", ["op", "run", "--env-file", "kimi.env", "--", "gemini", "--acp"], "gemini"),
        ("work", ["env", "-u", "CLAUDECODE", "pi-acp"], "pi"),
        ("gemini", ["npx", "-y", "opencode-ai", "acp", "--agent", "claude"], "opencode"),
    ],
)
def test_an_agent_is_known_by_its_program_before_its_name(name, command, expected):
    assert getattr(agents.agent_of(name, command), "name", None) == expected


def test_a_folder_in_a_wrappers_command_is_not_taken_for_the_agent(tmp_path):
    (folder := tmp_path / "qwen-notes").mkdir()
    assert agents.agent_of("work", ["direnv", "exec", str(folder), "codex-acp"]).name == "codex"
