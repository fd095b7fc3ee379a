"""Runs the installed plugin in Node, as each version of OpenCode and Kilo would."""

import json
import os
import subprocess
from pathlib import Path

import pytest

from tests.hooks.agent import PRICES
from tests.support import budgeter_here, program

SESSIONS = """
const parents = { ses_kid: "ses_root" };
const say = (...words) => console.log(words.join(" "));
const attempt = (call) => call.then(() => say("goes on"), (error) => say("throws", error.message));
"""
FIRST = """
const client = {
  session: { get: async ({ path }) => ({ data: { parentID: parents[path.id] } }) },
  tui: { showToast: async ({ body }) => say("toast", body.message) },
};
const hooks = await plugin.server({ client, directory: "/work" });
const prompt = () =>
  hooks["chat.message"]({ sessionID: "ses_root" }, { message: {}, parts: [{ text: "go" }] });
const request = (sessionID, agent) => attempt(hooks["chat.params"]({ sessionID, agent }));
"""
SECOND = """
const hooks = {}, hook = async (name, callback) => { hooks[name] = callback; };
const model = { providerID: "acme", id: "big" };
let publish;
await plugin.setup({
  location: { directory: "/work" },
  model: { default: async () => ({ data: model }) },
  tool: { hook },
  session: {
    hook,
    get: async ({ sessionID }) => ({ parentID: parents[sessionID] }),
    synthetic: async ({ description, text }) => {
      const context = { messages: [{ content: [{ text }] }] };
      hooks.context(context);
      say("shows", description, "and sends", context.messages.length);
    },
  },
  event: { async *subscribe() { for (;;) yield await new Promise((done) => (publish = done)); } },
});
const prompt = () => hooks.prompt({ sessionID: "ses_root" });
const request = (sessionID, kind = "primary") =>
  attempt(hooks["model.request"]({ sessionID, kind, model }));
const end = (sessionID, outcome) => {
  publish({ type: `session.execution.${outcome}`, data: { sessionID } });
  return new Promise(setImmediate);
};
"""
SCRIPTED_HOOK = """
const answers = ANSWERS;
run = async (input) => {
  console.log(["hook", input.hook_event_name, input.agent_id, input.model].join(" ").trim());
  return answers.shift() ?? {};
};
"""


@pytest.fixture
def plugin(home):
    home.conf.write_text("STRICT=true\nHARD=0")
    (folder := Path.home() / ".config/opencode").mkdir(parents=True)
    budgeter_here("setup", "--terminal")
    return (folder / "plugins/hydra-budgeter.js").read_text()


def play(plugin, host, steps, answers=None):
    """With `answers`, those stand in for the hook command's."""
    if answers is not None:
        plugin += SCRIPTED_HOOK.replace("ANSWERS", json.dumps(answers))
    (module := Path.home() / "plugin.mjs").write_text(plugin)
    script = f"const plugin = (await import(process.argv[1])).default;{SESSIONS}{host}{steps}"
    command = [program("node"), "--input-type=module", "-e", script, module]
    return subprocess.check_output(command, text=True, timeout=60).splitlines()


@pytest.mark.parametrize("host", [FIRST, SECOND], ids=["first", "second"])
def test_it_throws_at_a_limit_and_only_tells_of_a_fault(plugin, agent, host):
    steps = "await prompt(); await request('ses_root'); await request('ses_kid');"
    refusal, stop = play(plugin, host, steps)
    assert refusal.startswith("throws budgeter: Budget exceeded")
    assert stop.startswith("throws budgeter: Turn cut off")
    told, *rest = play(plugin.replace('COMMAND = ["', 'COMMAND = ["/gone'), host, steps)
    assert "budgeter: This session is unguarded" in told
    assert rest == ["goes on"] * 2


def test_kilos_late_title_opens_no_turn_and_shares_its_turns_stop(plugin):
    title = "await request('title-ses_root', 'title');"
    steps = f"await request('ses_root'); {title} await prompt(); {title} await request('commit');"
    assert play(plugin, FIRST, steps, [{"stopReason": "Stop."}]) == [
        *("hook chat.params", "throws Stop.", "throws Stop."),
        *("hook chat.message", "goes on"),
        *("hook idle.request", "goes on"),
    ]


def test_version_2_tells_calls_from_other_requests_and_ends_only_its_own_turns(plugin):
    steps = """
    await prompt(); await request('ses_root', 'title'); await request('ses_root');
    hooks.retry({ sessionID: 'ses_root' }); await request('ses_root');
    await request('ses_kid'); await end('ses_kid', 'succeeded'); await end('ses_other', 'failed');
    await end('ses_root', 'succeeded'); await request('ses_root', 'compaction');
    await prompt(); await end('ses_root', 'interrupted');"""
    assert [line for line in play(plugin, SECOND, steps, []) if line != "goes on"] == [
        "hook chat.message  acme/big",
        "hook side.request",
        "hook chat.params  acme/big",
        "hook side.request",
        "hook chat.params ses_kid acme/big",
        "hook session.idle",
        "hook idle.request",
        "hook chat.message  acme/big",
        "hook session.error",
    ]


def test_version_2_shows_a_warning_only_when_a_call_is_due_and_keeps_it_from_the_model(plugin):
    steps = """
    await request('ses_root'); await hooks['execute.after']({ sessionID: 'ses_root' });
    await end('ses_root', 'succeeded'); say('idle'); await prompt();"""
    answers = [{"systemMessage": "Near."}, {"systemMessage": "Over."}]
    assert [line for line in play(plugin, SECOND, steps, answers) if "hook" not in line] == [
        "goes on",
        "shows Near. and sends 0",
        "idle",
        "shows Over. and sends 0",
    ]


def test_version_1_is_given_a_function(plugin):
    as_first = f"process.execArgv.push('--user-agent=opencode/1.2.27');\n{plugin}"
    assert play(as_first, "", "say(typeof plugin)") == ["function"]


@pytest.mark.parametrize(
    ("version", "folder"), [("1.19.5", ".config/opencode"), ("opencode v2.2.5", "chosen")]
)
def test_it_is_installed_where_each_version_loads_it(version, folder):
    (command := Path.home() / "opencode").write_text(f"#!/bin/sh\necho {version}\n")
    command.chmod(0o755)
    path, chosen = f"{Path.home()}:{os.environ['PATH']}", str(Path.home() / "chosen")
    budgeter_here("setup", "--terminal", env={"PATH": path, "OPENCODE_CONFIG_DIR": chosen})
    installed = Path.home().rglob("hydra-budgeter.js")
    assert list(installed) == [Path.home() / folder / "plugins/hydra-budgeter.js"]


@pytest.mark.parametrize(
    "host, interrupt",
    [
        (FIRST, "hooks.event({ event: { type: 'session.error', properties: { sessionID } } })"),
        (SECOND, "end(sessionID, 'interrupted')"),
    ],
    ids=["first", "second"],
)
def test_a_waiting_prompt_is_shown_and_makes_no_call(plugin, agent, home, host, interrupt):
    home.conf.write_text(f"STRICT=true\nHARD=5\nRESERVE=5\nWAIT=10m\n{PRICES}")
    agent("claude").prompt()
    steps = f"""const sessionID = 'ses_root';
    await prompt(); const call = request(sessionID); await {interrupt}; await call;"""
    told, *_, outcome = play(plugin, host, steps)
    assert "budgeter: This prompt is waiting." in told
    assert outcome == "throws budgeter: This prompt was waiting for room, and is withdrawn."
