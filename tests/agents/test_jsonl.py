"""What all the logs of lines have in common, shown on Claude's."""

import gzip
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hydra_budgeter.agents import agent_of
from hydra_budgeter.agents.common import jsonl
from hydra_budgeter.agents.common.environment import environment_of
from tests.agents.logs import append, claude_path, claude_row, line, log_of, read_all


def names(calls):
    return [call.id.removeprefix("claude:") for call in calls]


@given(st.lists(st.integers(1, 400), max_size=12), st.booleans())
def test_rows_come_once_however_they_are_written_and_whoever_reads_them(cuts, restarts):
    path = claude_path("s")
    path.unlink(missing_ok=True)
    data = b"".join(line(claude_row(name, text="é\n")) for name in "abcde")
    log, found = log_of("claude", "s"), []
    for size in [*cuts, len(data)]:
        append(path, data[:size])
        data = data[size:]
        found += read_all(log)
        log = log_of("claude", "s", log.cursors.values()) if restarts else log
    assert names(found) == list("abcde")


@pytest.mark.parametrize(
    "damage",
    [
        b"not json\n",
        b"\x00\xff\xfe\n\n\r\n",
        b'[1, 2]\n"text"\nnull\n',
        b'{"type": "assistant", "message": {"id": "x", "usage": {"input_tokens": "many"}}}\n',
        b'{"type": "assistant", "message": {"id": "x", "usage": {"input_tokens": -5}}}\n',
        b'{"type": "assistant", "message": 7, "data": []}\n',
        b'{"deep": ' + b"[" * 100_000 + b"]" * 100_000 + b"}\n",
        b'{"type": "assistant", "message": {"id": "torn", "content": [{"text": "and the',
        b'{"type": "user"}',
        b"\x00" * 4096,
        b"\xef\xbb\xbf",
    ],
    ids=range(11),
)
def test_a_damaged_row_loses_no_other(damage):
    append(claude_path("s"), claude_row("a"), damage, claude_row("b"))
    assert names(read_all(log_of("claude", "s"))) == ["a", "b"]


@pytest.mark.parametrize("before", ["", "a"])
def test_a_last_row_without_a_line_end_counts_once_and_only_when_it_is_whole(before):
    row, log = line(claude_row("b", text="}")).rstrip(), log_of("claude", "s")
    path = append(claude_path("s"), *map(claude_row, before))
    assert names(read_all(log)) == list(before)
    for byte in row[:-1]:
        append(path, bytes([byte]))
        assert (read_all(log), log.unreadable) == ([], {})
    append(path, row[-1:])
    assert names(read_all(log)) == ["b"]
    append(path, b"\n", claude_row("c"))
    assert names(read_all(log_of("claude", "s", log.cursors.values()))) == ["c"]


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"not json\n", "it has no row of JSON"),
        (b"not json", "it has no row of JSON"),
        (b'{"torn": "and left', "it has no row of JSON"),
        (bytes(5000), "it has no row of JSON"),
        (gzip.compress(line(claude_row("a")), mtime=0), "it is compressed"),
        (line(claude_row("a")).decode().encode("utf-16"), "it is UTF-16 text, and not UTF-8"),
        (line(claude_row("a")).decode().encode("utf-16-le"), "it is UTF-16 text, and not UTF-8"),
        (b"", None),
        (b"\xef\xbb\xbf\r\n", None),
    ],
    ids=range(9),
)
def test_a_file_without_a_row_is_named_until_it_is_mended(content, reason):
    path, log = append(claude_path("s"), content), log_of("claude", "s")
    os.utime(path, (1, 1))
    for _ in range(2):
        assert (read_all(log), log.unreadable) == ([], {str(path): reason} if reason else {})
    path.write_bytes(line(claude_row("a")))
    assert (names(read_all(log)), log.unreadable) == (["a"], {})


def test_a_call_whose_text_is_cut_inside_a_character_counts():
    cut = line(claude_row("b", text="HERE")).replace(b"HERE", b"\xe2\x82")
    append(claude_path("s"), claude_row("a", text="\ud83d"), cut)
    assert names(read_all(log_of("claude", "s"))) == ["a", "b"]


def test_a_long_row_counts_and_a_huge_one_loses_no_other():
    huge = {"type": "user", "message": "x" * (2 * jsonl.MAX_ROW_BYTES + 5)}
    append(claude_path("s"), claude_row("a", text="x" * 3_000_000), huge, claude_row("b"))
    assert names(read_all(log_of("claude", "s"))) == ["a", "b"]


def test_one_read_is_bounded():
    append(claude_path("s"), *(claude_row(str(n), text="x" * 100_000) for n in range(100)))
    log = log_of("claude", "s")
    first = log.read(False)
    assert log.has_more and len(first) < 50
    assert len(first + read_all(log)) == 100


@pytest.mark.parametrize("rows", ["x", "xy", "xyz"])
def test_a_replaced_file_is_read_from_its_start(rows):
    path, log = append(claude_path("s"), claude_row("a"), claude_row("b")), log_of("claude", "s")
    read_all(log)
    append(path.with_name("new"), *map(claude_row, rows)).replace(path)
    assert names(read_all(log)) == list(rows)


def test_a_pipe_or_a_folder_in_a_logs_place_blocks_nothing():
    append(claude_path("s", "real"), claude_row("a"))
    os.mkfifo(claude_path("s"))
    claude_path("s", "folder").mkdir()
    log = log_of("claude", "s")
    assert names(read_all(log, is_thorough=True)) == ["a"]
    assert sorted(log.unreadable.values()) == ["is a directory", "it is a pipe"]


@pytest.mark.parametrize(
    ("name", "command", "known"),
    [
        ("@agentclientprotocol/claude-agent-acp", [], "claude"),
        ("OpenCode", [], "opencode"),
        ("work", ["npx", "-y", "@agentclientprotocol/codex-acp"], "codex"),
        ("work", ["/home/claude/bin/gemini", "--acp"], "gemini"),
        ("cline", ["cline", "--model=claude-opus"], None),
    ],
)
def test_an_agent_is_known_by_its_name_or_its_program(name, command, known):
    agent = agent_of(name, command)
    assert (agent and agent.name) == known


@pytest.mark.parametrize(
    ("command", "value"),
    [
        (["codex-acp"], "/inherited"),
        (["env", "CODEX_HOME=/a b", "codex-acp"], "/a b"),
        (["sh", "-c", "CODEX_HOME=~/work exec codex-acp"], "/home/u/work"),
        (["bash", "-lc", 'export CODEX_HOME="$HOME/a b"; codex-acp'], "/home/u/a b"),
    ],
)
def test_variables_in_a_command(command, value):
    inherited = {"HOME": "/home/u", "CODEX_HOME": "/inherited"}
    assert environment_of(command, inherited)["CODEX_HOME"] == value
