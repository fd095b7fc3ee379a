import sys
import uuid
from pathlib import Path

import pytest

from hydra_budgeter.home import now_ms
from tests.agents.logs import (
    append,
    codex_count,
    codex_path,
    codex_record,
    codex_row,
    codex_start,
    log_of,
    read_all,
    stamp,
    thread_id,
    tokens,
)

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd


@pytest.fixture(params=["uuid7", "uuid4"])
def root(request):
    return thread_id(now_ms() - 5000) if request.param == "uuid7" else str(uuid.uuid4())


def inputs(calls):
    return [call.call_usage.tokens.input for call in calls]


def test_the_model_and_the_tier_come_from_earlier_rows_also_after_a_restart(root):
    settings = {"model": "gpt-6", "service_tier": "priority"}
    applied = codex_row("event_msg", type="thread_settings_applied", thread_settings=settings)
    append(codex_path(root), *codex_start(root), codex_record("a", 100, 7, 60), applied)
    (first,) = read_all(log := log_of("codex", root))
    append(codex_path(root), codex_record("b", 200))
    (second,) = read_all(log_of("codex", root, log.cursors.values()))
    assert (first.model, first.tier, tokens([first])) == ("gpt-5.5", "", [(40, 7, 0, 60)])
    assert (second.model, second.tier) == ("gpt-6", "priority")


def test_a_local_providers_model_is_named_as_local(root):
    start = codex_start(root, "openai/gpt-oss-20b", model_provider="lmstudio")
    append(codex_path(root), *start, codex_record("a", 1))
    assert read_all(log_of("codex", root))[0].model == "lmstudio/openai/gpt-oss-20b"


def test_children_and_grandchildren_are_the_sessions_and_strangers_are_not(root):
    child, older_child, grandchild, stranger = (thread_id(now_ms() + n) for n in range(4))
    log = log_of("codex", root)
    spawned = {"subagent": {"thread_spawn": {"parent_thread_id": root}}}
    for number, (thread, meta) in enumerate(
        [
            (root, {"session_id": root}),
            (child, {"session_id": root}),
            (older_child, {"source": spawned}),
            (grandchild, {"parent_thread_id": older_child}),
            (stranger, {"session_id": stranger, "source": "cli"}),
        ]
    ):
        append(codex_path(thread), b"")
        assert read_all(log) == []
        append(codex_path(thread), *codex_start(thread, **meta), codex_record(thread, number))
        expected = [] if thread == stranger else ["" if thread == root else thread]
        assert [call.subagent for call in read_all(log)] == expected


def test_older_versions_repeat_their_counts(root):
    no_info = codex_row("event_msg", type="token_count", info=None)
    counts = [codex_count(10, 10), codex_count(10, 10), codex_count(20, 10), codex_count(50, None)]
    append(codex_path(root), *codex_start(root), no_info, *counts, counts[-1])
    assert inputs(read_all(log_of("codex", root))) == [10, 10, 30]


@pytest.mark.parametrize("order", [1, -1])
def test_a_call_with_both_kinds_of_row_counts_once(root, order):
    first, second = (codex_record("a", 10), codex_count(10, 10)), (codex_record("b", 20),)
    rows = *first[::order], *(*second, codex_count(30, 20))[::order]
    append(codex_path(root), *codex_start(root), *rows)
    assert inputs(read_all(log_of("codex", root))) == [10, 20]


def test_a_child_is_not_charged_its_copy_of_its_parents_rows(root):
    inherited = [*codex_start(root), codex_count(10, 10), codex_count(30, 20)]
    append(codex_path(root), *inherited)
    for child in thread_id(), thread_id():
        own = codex_start(child, parent_thread_id=root)
        append(codex_path(child), own[0], *inherited, own[1], codex_count(35, 5))
    assert inputs(read_all(log_of("codex", root))) == [10, 20, 5, 5]


def test_a_fork_is_not_charged_the_turns_that_are_older_than_it():
    parent, fork = thread_id(now_ms() - 9000), thread_id(now_ms() - 5000)
    append(
        codex_path(fork),
        *codex_start(fork, forked_from_id=parent),
        codex_row("turn_context", turn_id=thread_id(now_ms() - 8000)),
        codex_count(10, 10),
        codex_row("turn_context", turn_id=thread_id()),
        codex_count(15, 5),
        codex_record("copied", 70, thread_id=parent),
    )
    assert inputs(read_all(log_of("codex", fork))) == [5]


@pytest.mark.parametrize("parent_is", ["present", "archived", "compressed", "deleted"])
def test_a_fork_without_turn_ids_is_charged_only_its_own_calls(parent_is):
    def write(thread, at_ms, copied, own, **meta):
        rows = [codex_row("session_meta", at_ms, id=thread, **meta)]
        rows += [codex_count(*each) | {"timestamp": stamp(at_ms + 3)} for each in copied]
        rows += [codex_count(*each) | {"timestamp": stamp(at_ms + 4000)} for each in own]
        return append(codex_path(thread), *rows)

    (parent, fork, second), start = (str(uuid.uuid4()) for _ in range(3)), now_ms() - 60_000
    path = write(parent, start, [], [(10, 10), (30, 20)])
    # The parent goes on after the fork, and happens to come to the same total as it.
    append(path, codex_count(35, 5))
    write(fork, start + 10_000, [(10, 10), (30, 20)], [(35, 5)], forked_from_id=parent)
    write(second, start + 20_000, [(10, 10), (30, 20), (35, 5)], [(42, 7)], forked_from_id=fork)
    if parent_is == "archived":
        append(Path.home() / ".codex/archived_sessions" / path.name, path.read_bytes())
    elif parent_is == "compressed":
        append(Path(f"{path}.zst"), zstd.compress(path.read_bytes()))
    if parent_is != "present":
        path.unlink()
    assert inputs(read_all(log_of("codex", fork))) == [5]
    assert inputs(read_all(log_of("codex", second))) == [7]


def test_a_compressed_file_is_read_on_from_its_cursor(root):
    path = append(codex_path(root), *codex_start(root), codex_count(10, 10))
    read_all(log := log_of("codex", root))
    whole = zstd.compress(append(path, codex_count(30, 20)).read_bytes())
    path.unlink()
    packed = append(Path(f"{path}.zst"), whole[:-9])
    assert (read_all(log), log.unreadable) == ([], {str(packed): "it is compressed, and damaged"})
    append(packed, whole[-9:])
    assert inputs(read_all(log_of("codex", root, log.cursors.values()))) == [20]


def test_an_archived_file_counts_once(root):
    path = append(codex_path(root), *codex_start(root), codex_count(10, 10))
    log = log_of("codex", root)
    assert len(read_all(log)) == 1
    cursors = list(log.cursors.values())
    (archive := Path.home() / ".codex/archived_sessions").mkdir()
    append(path.rename(archive / path.name), codex_count(30, 20))
    assert inputs(read_all(log)) == [20]
    assert inputs(read_all(log_of("codex", root, cursors), is_thorough=True)) == [20]


def test_a_session_from_long_ago_is_found(root):
    append(codex_path(root, day="2025/03/04"), *codex_start(root), codex_record("a", 10))
    assert inputs(read_all(log_of("codex", root), is_thorough=True)) == [10]


def test_a_call_began_once_the_tools_of_the_one_before_had_ended(root):
    ready = codex_count(10, 10) | {"timestamp": "2026-01-01T00:00:01Z"}
    rows = codex_row("response_item", type="function_call"), codex_record("a", 10), ready
    append(codex_path(root), *codex_start(root), *rows, codex_record("b", 9))
    found = [(call.began_ms, call.goes_on) for call in read_all(log_of("codex", root))]
    assert found == [(0, True), (1_767_225_601_000, False)]
