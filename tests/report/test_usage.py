import csv
import gzip
import io
import json
import shutil
import tracemalloc
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len

from hydra_budgeter.records import scan
from hydra_budgeter.report.query import Query, window_of
from hydra_budgeter.report.spending import spendings
from hydra_budgeter.report.totals import answer
from tests.support import (
    SHARED,
    at,
    budgeter_here,
    history_lines,
    needs_shared,
    usage,
    write_session,
)

ALWAYS = ("--since", "2000-01-01")


def total(*flags, **options):
    return usage(*flags, **options)["row"]["deltaCost"]


def groups(*flags, **options):
    found = usage("--by", *flags, **options)["groups"]
    return [(group["label"], group["items"][0]["deltaCost"]) for group in found]


def series(bucket, *flags):
    found = usage("--bucket", bucket, *ALWAYS, *flags)["timeSeries"]
    return [(each["bucket"], each["deltaCost"]) for each in found]


def ago(**span):
    return (datetime.now(UTC) - timedelta(**span)).strftime("%Y-%m-%dT%H:%M:%S")


@needs_shared
def test_a_home_that_the_real_daemon_wrote(monkeypatch):
    monkeypatch.setenv("HYDRA_ACP_HOME", str(SHARED / "sample-home"))
    monkeypatch.setenv("HOME", "/home/user")
    text = budgeter_here("cost").stdout
    assert text.startswith("Total: $11.60 across 5 session(s)\n─") and "EUR 2.00" in text
    assert groups("dir", "--depth", "2") == [("dev/myapp", 8.5), ("dev/other", 3), ("~", 0.1)]
    assert total("--dir", "~/dev/myapp/api") == 6
    assert groups("agent") == [("scripted", 8.6), ("remembering", 3)]
    assert total("--no-interactive") == 0.1
    one_day = "--since", "2026-12-25", "--until", "2026-12-25", "--tz", "UTC"
    assert series("day", *one_day) == [("2026-12-25", 11.6)]


def test_the_four_shapes_of_json(home):
    write_session(home, "s", [("2026-03-28T10:00", 1), ("2026-03-30T10:00", 3)])
    figures = {"costAmount": 3, "deltaCost": 3, "sessionCount": 1, "contextTokens": 1000}
    assert usage() == {
        "kind": "total",
        "currency": "USD",
        "row": {"label": "All sessions"} | figures,
    }
    month = [{"bucket": "2026-03"} | figures]
    assert usage("--bucket", "month", *ALWAYS) == {
        "kind": "timeSeries",
        "currency": "USD",
        "timeSeries": month,
    }
    grouped = usage("--by", "agent")
    assert grouped["kind"] == "grouped"
    assert grouped["groups"] == [{"label": "pretend", "items": [{"label": "pretend"} | figures]}]
    both = usage("--by", "agent", "--bucket", "month", *ALWAYS)
    assert (both["kind"], both["groups"][0]["items"]) == ("timeSeriesGrouped", month)
    assert series("week") == [("2026-03-23", 1), ("2026-03-30", 2)]
    assert series("hour", "--tz", "Asia/Kolkata")[0] == ("2026-03-28T15:00", 1)


def test_a_window_shows_the_part_inside_it(home):
    write_session(home, "s", [(ago(days=40), 10), (ago(minutes=1), 12)])
    write_session(home, "old", [(ago(days=40), 5)])
    row = usage("--since", "7d")["row"]
    assert (row["costAmount"], row["deltaCost"], row["sessionCount"]) == (12, 2, 1)
    assert budgeter_here("usage", "--bucket", "day").stdout.startswith(
        "Total: $2.00 across 1 session"
    )
    assert total("--until", "2w") == 15
    assert total("--since", "7d", "--min", "2") == 0


def test_a_day_of_25_hours(home):
    times = ["2026-10-24T21:59", "2026-10-24T22:00", "2026-10-25T22:59", "2026-10-25T23:00"]
    write_session(home, "s", list(zip(times, [1, 3, 7, 15], strict=True)))
    home.conf.write_text("HARD=ten\nTIMEZONE=Europe/Amsterdam")
    assert series("day") == [("2026-10-24", 1), ("2026-10-25", 6), ("2026-10-26", 8)]
    assert total("--since", "2026-10-25", "--until", "2026-10-25") == 6


@pytest.mark.parametrize(
    ("since", "start"),
    [
        ("24h", "2026-03-30T10:00"),
        ("2w", "2026-03-17T10:00"),
        ("1m", "2026-02-28T11:00"),
        ("1y", "2025-03-31T10:00"),
        ("9999y", "1970-01-01T00:00"),
        ("Today", "2026-03-30T22:00"),
        ("yesterday", "2026-03-29T22:00"),
        ("2026-03-01 14:30", "2026-03-01T13:30"),
        ("2026-03-01T14:30Z", "2026-03-01T14:30"),
    ],
)
def test_times(since, start):
    window = window_of(since, None, None, ZoneInfo("Europe/Amsterdam"), at("2026-03-31T10:00"))
    assert window.start_ms == at(start)


def test_rotated_history_and_the_gzip_that_counts(home):
    files = {
        "history.jsonl.1.gz": gzip.compress(history_lines("s", [("2026-01-01T10:00", 1)])),
        "history.jsonl.1": history_lines("s", [("2026-01-01T10:00", 0.5)]),
        **{
            f"history.jsonl.{n}": history_lines("s", [("2026-01-02T09:00", n)])
            for n in range(2, 11)
        },
    }
    write_session(home, "s", [("2026-01-02T10:00", 11)], files)
    assert series("day") == [("2026-01-01", 1), ("2026-01-02", 10)]


@pytest.mark.parametrize("how", ["deleted archive", "trimmed in place"])
def test_dropped_rows_are_named_and_put_on_no_day(home, how):
    rows = [("2026-02-01T10:00", 9), ("2026-02-02T10:00", 10)]
    files = {"history.jsonl.3": b""} if how == "deleted archive" else {}
    if not files:
        daemon = {"sessionHistoryArchiveMaxBytes": 0, "sessionHistoryMaxEntries": 2}
        home.hydra_config.write_text(json.dumps({"daemon": daemon}))
    write_session(home, "s", rows, files, createdAt="2026-01-01T00:00:00Z")
    assert total() == 10
    assert series("day") == [("2026-02-02", 1)]
    assert (
        "$9.00 that may be in this window" in budgeter_here("usage", "--since", "2026-01-20").stdout
    )
    assert "undatedCost" not in usage("--since", "2026-02-02")


def test_a_fork_counts_its_parents_rows_once(home):
    write_session(home, "parent", [("2026-01-01T10:00", 2)])
    inherited = history_lines("parent", [("2026-01-01T10:00", 2)])
    write_session(
        home, "fork", [inherited, ("2026-01-02T10:00", 2.5)], forkedFromSessionId="parent"
    )
    assert series("day") == [("2026-01-01", 2), ("2026-01-02", 2.5)]


@pytest.mark.parametrize(
    ("own", "usage", "here"),
    [
        ([], {"cumulativeCost": 4, "costAmount": 2}, 0),
        ([6], {"cumulativeCost": 4, "costAmount": 2}, 0),
        ([6, 5], {"cumulativeCost": 4, "costAmount": 1}, 1),
        ([7], {"cumulativeCost": 4, "costAmount": 3}, 3),
        ([5, 5.5], {"cumulativeCost": 5, "costAmount": 0.5}, 1.5),
    ],
)
def test_an_import_brings_no_local_spend(home, own, usage, here):
    rows = [history_lines("there", [("2026-01-01T10:00", 4), ("2026-01-01T11:00", 6)])]
    rows += [("2026-01-05T10:00", amount) for amount in own]
    write_session(home, "s", rows, importedFromMachine="far", currentUsage=usage)
    assert total() == total(*ALWAYS) == here
    assert total("--host", "all") == sum(usage.values()) == here + total("--host", "far")
    assert total("--host", "near") == 0


def test_a_total_that_fell_is_remarked_on(home):
    write_session(home, "s", [("2026-01-01T10:00", 6), ("2026-01-01T11:00", 0.5)])
    done = budgeter_here("usage", *ALWAYS)
    assert done.stdout.startswith("Total: $6.50") and "add up to $6.50" in done.stderr
    assert total() == 0.5


def test_a_change_of_agent_splits_the_session(home):
    first = history_lines("s", [("2026-01-01T10:00", 3)], agent="earlier")
    write_session(home, "s", [first, ("2026-01-01T11:00", 4)])
    assert groups("agent", *ALWAYS) == [("earlier", 3), ("pretend", 1)]


def test_folders(home, tmp_path, monkeypatch):
    root = tmp_path.resolve() / "me"
    (root / "app" / "api").mkdir(parents=True)
    (tmp_path / "link").symlink_to(root / "app")
    monkeypatch.setenv("HOME", str(root))
    for amount, cwd in enumerate(
        [f"{root}/app/api", f"{tmp_path}/link", f"{root}/app2", "/srv/x"], 1
    ):
        write_session(home, f"s{amount}", [("2026-01-01T10:00", 2**amount)], cwd=cwd)
    workspace = {"sourceCwd": f"{root}/app/api"}
    write_session(home, "w", [("2026-01-01T10:00", 1)], cwd="/tmp/w", workspace=workspace)
    assert groups("dir") == [("/srv/x", 16), ("app2", 8), ("app", 7)]
    assert groups("dir", "--dir", "link", cwd=tmp_path) == [("~/app", 4), ("api", 3)]


def test_currencies_are_kept_apart(home):
    write_session(home, "a", [("2026-01-01T10:00", 1)])
    write_session(home, "b", currentUsage={"costAmount": 2, "costCurrency": "EUR"})
    assert (total(), usage()["otherCurrencies"]) == (1, {"EUR": 2})
    assert budgeter_here("usage", "--currency", "eur").stdout.startswith("Total: €2.00 across 1")


def test_tokens_are_context_sizes_also_without_a_cost(home):
    write_session(home, "a", [("2026-01-01T10:00", 1)])
    write_session(home, "b", currentUsage={"used": 142_300})
    lines = budgeter_here("usage", "--metric", "tokens", "--by", "session").stdout.splitlines()
    assert lines[0] == "Total: 143k tokens of context across 2 session(s)"
    assert lines[3].split()[-3:] == ["b", "$0.00", "142k"]
    assert usage()["row"]["sessionCount"] == 1


def test_damage_is_skipped_and_said(home):
    said = {
        "sessionUpdate": "agent_message_chunk",
        "text": '"usage_update"',
        "cost": {"amount": 99},
    }
    said["raw"] = {"sessionUpdate": "usage_update", "cost": {"amount": 99}}
    mention = json.dumps({"params": {"update": said}, "recordedAt": 1}).encode() + b"\n"
    write_session(home, "torn", [mention, ("2026-01-01T10:00", 1), b'{"method":"sess'])
    write_session(home, "cut", [("2026-01-01T10:00", 2)], {"history.jsonl.1.gz": b"\x1f\x8b\x08"})
    (write_session(home, "bad") / "meta.json").write_text("{")
    (write_session(home, "bare") / "meta.json").unlink()
    (home.sessions / ".tombstones").mkdir()
    done = budgeter_here("usage", *ALWAYS)
    assert done.stdout.startswith("Total: $1.00 across 1 session(s)")
    assert len(done.stderr.splitlines()) == 4
    assert all(name in done.stderr for name in ("torn", "cut", "bad", "bare"))


def test_a_session_deleted_during_the_read(home):
    for name in "abc":
        write_session(home, name, [("2026-01-01T10:00", 1)])
    remarks = []
    reading = spendings(home, Query("USD", "USD"), remarks.append)
    next(reading)
    shutil.rmtree(home.sessions)
    assert (list(reading), len(remarks)) == ([], 2)


def test_no_sessions(home):
    text = budgeter_here("usage").stdout
    assert text.splitlines() == [
        "Total: $0.00 across 0 session(s)",
        "No session with recorded spend matches.",
        "Nothing is on record. Run `budgeter import` to read the agents' own logs.",
    ]
    assert usage("--by", "dir")["groups"] == []
    assert list(home.path.iterdir()) == []


@pytest.mark.parametrize("columns", ["60", "61"])
def test_a_long_folder_of_wide_characters_keeps_its_end_with_no_gap(home, columns):
    write_session(home, "s", [("2026-01-01T10:00", 1)], cwd="/" + "漢" * 60 + "字")
    text = budgeter_here("usage", "--by", "dir", env={"COLUMNS": columns}).stdout
    assert "…漢" in text and "字 " in text


def test_users_text_stays_text_within_80_columns(home):
    titles = ["=cmd|'/c calc'!A1", " @x\n\x1b]0;t\x07[bold]\u202e\ud83d", "漢字" * 60]
    for number, title in enumerate(titles):
        write_session(
            home, f"hydra_session_{number:016}", [("2026-01-01T10:00", 9 - number)], title=title
        )
    text = budgeter_here("usage", "--by", "session", "--histogram", env={"COLUMNS": "80"}).stdout
    assert "[bold]" in text and "█" in text and not set(text) & set("\x1b\x07\u202e")
    assert max(map(cell_len, text.splitlines())) == 80
    rows = list(
        csv.DictReader(io.StringIO(budgeter_here("usage", "--by", "session", "--csv").stdout))
    )
    assert [row["title"][:3] for row in rows] == ["'=c", "' @", "漢字漢"]
    assert [row["deltaCost"] for row in rows] == ["9", "8", "7"]


@pytest.mark.parametrize(
    "flags",
    [
        ["--since", "soon"],
        ["--until", "2026-02-30"],
        ["--until", "9999-12-31"],
        ["--since", "today", "--until", "yesterday"],
        ["--bucket", "year"],
        ["--by", "colour"],
        ["--depth", "-1"],
        ["--min", "nan"],
        ["--metric", "loc"],
        ["--tz", "Mars"],
        ["--currency", "euros"],
    ],
)
def test_a_bad_flag_is_named(flags):
    done = budgeter_here("usage", *flags, code=1)
    assert flags[0] in done.stderr and done.stderr.count("\n") == 1


def test_a_line_of_any_size_is_passed_over_in_bounded_memory(tmp_path):
    path = tmp_path / "history"
    path.write_bytes(b'"usage_update" ' * 2**21 + b'\n1 "usage_update"\n')
    tracemalloc.start()
    with open(path, "rb", buffering=0) as file:
        assert list(scan.candidate_lines(file)) == [b'1 "usage_update"\n']
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20


@given(
    st.lists(
        st.tuples(st.sampled_from([0, 9, 65_000, 70_000, 262_120, 600_000]), st.booleans()),
        max_size=8,
    )
)
def test_rows_are_found_across_block_boundaries(shapes):
    lines = [b"x" * size + b'"usage_update"' * is_row + b"\n" for size, is_row in shapes]
    wanted = [line for line in lines if b"usage" in line and len(line) <= 65_536]
    assert list(scan.candidate_lines(io.BytesIO(b"".join(lines)))) == wanted


@given(
    sessions=st.lists(st.lists(st.integers(1, 10**7), min_size=1, max_size=5), max_size=4),
    by=st.sampled_from(["dir", "agent", "session", "model"]),
    bucket=st.sampled_from(["hour", "day", "week", "month"]),
)
def test_groups_and_buckets_add_up(home, sessions, by, bucket):
    shutil.rmtree(home.sessions, ignore_errors=True)
    for number, costs in enumerate(sessions):
        rows = [
            (f"2026-03-{27 + n}T0{number}:30", sum(costs[: n + 1]) / 1e8) for n in range(len(costs))
        ]
        write_session(home, f"s{number}", rows, cwd=f"/{number % 2}")
    window = window_of("2026-03-28", None, None, UTC, 0)
    (found,) = answer(home, [Query("USD", "USD", window, bucket, (by,))], pytest.fail)
    parts = [group.buckets.values() for group in found.groups.values()]
    assert {
        found.total.figures.spent_micro_cents,
        sum(each.spent_micro_cents for each in found.total.buckets.values()),
        sum(group.figures.spent_micro_cents for group in found.groups.values()),
        sum(each.spent_micro_cents for part in parts for each in part),
    } == {sum(sum(costs[1:]) for costs in sessions)}
