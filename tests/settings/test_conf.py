import json
import os
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hydra_budgeter.core.budgets.rules import Budget
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.settings.load import load, rules_of
from hydra_budgeter.settings.policy import Policy
from tests.support import budgeter, settings_of, usd


def limits(conf):
    return settings_of(conf).rules.budgets[0][1:3]


def error_of(conf, **environment):
    with pytest.raises(UserError) as caught:
        settings_of(conf, **environment)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    "line",
    [
        *("HARD=20", "hard = 20", 'export HARD="20"', "HARD: 20", "HARD 20", "HARD=20 # a month"),
        *("HYDRA_ACP_BUDGETER_HARD=20", "HARD=$20", "HARD=20 USD", "HARD=20.00", "HARD=20,00"),
        *(
            "\tHARD\t=\t20\t",
            "HARD=“20”",
            "HARD='20' ; why",
            "HARD=20#x",
            "HARD=US$ 20",
            "HARD=2e1",
        ),
        *("HARD=\u00a020\u00a0", "HARD=20;", "HARD=20,-", "; note\n// note\n-----\nHARD=20"),
    ],
)
def test_twenty_as_people_type_it(line):
    assert limits(line) == (usd(5), usd(20))
    assert settings_of(line).warnings == ()


@pytest.mark.parametrize("text", ["1,000.50", "1.000,50", "1_000.50", "1 000,50", "1'000.50"])
def test_thousands(text):
    assert limits(f"HARD={text}")[1] == usd(1000.5)


@pytest.mark.parametrize(
    "data",
    [
        b"\xef\xbb\xbfHARD=20\nSOFT=1\n",
        b"HARD=20\r\nSOFT=1\r\n",
        b"HARD=20\rSOFT=1",
        b"# caf\xe9\nHARD=20\nSOFT=1",
        *(
            "HARD=20\r\nSOFT=1".encode(name)
            for name in ("utf-16", "utf-16-be", "utf-16-le", "utf-32")
        ),
    ],
)
def test_files_as_people_save_them(data):
    assert limits(data) == (usd(1), usd(20))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
def test_letters_beyond_ascii(encoding):
    budget = settings_of("CURRENCY=€\n[café]\nHARD=“20\u00a0€”".encode(encoding)).rules.budgets[1]
    assert (budget.name, budget.hard_micro_cents) == ("café", usd(20))


def test_a_windows_comment_does_not_spoil_a_utf_8_value_on_its_line():
    assert limits("CURRENCY=EUR\nHARD=€20".encode() + b" # caf\xe9")[1] == usd(20)


@pytest.mark.parametrize("tail", [b"SOFT=1\n", b"\x3d\xd8x\0"], ids=["UTF-8", "half a pair"])
def test_broken_utf_16_is_an_error(tail):
    assert error_of("\ufeffHARD=20\n".encode("utf-16-le") + tail).startswith(
        "budgeter.conf starts as UTF-16-LE text, but is broken at byte "
    )


@pytest.mark.parametrize(
    ("conf", "soft", "hard"),
    [
        ("", 5, 10),
        ("HARD=3", 1.5, 3),
        ("HARD=", 5, 10),
        ("HARD=0", 0, 0),
        ("HARD=0,003", 0.0015, 0.003),
    ],
)
def test_defaults(conf, soft, hard):
    assert limits(conf) == (usd(soft), usd(hard))


def test_currency_in_any_case_and_after_its_amounts():
    settings = settings_of("HARD=€20\nCURRENCY=eur")
    assert (settings.rules.currency, settings.rules.budgets[0].hard_micro_cents) == ("EUR", usd(20))


@pytest.mark.parametrize("word", ["yes", "on", "1", "True"])
def test_flags(word):
    assert settings_of(f"DEBUG={word}").debug is True


@pytest.mark.parametrize(("value", "is_on"), [("1", True), ("express:*", False), ("", False)])
def test_the_bare_debug_variable(value, is_on):
    assert settings_of("", DEBUG=value).debug is is_on


@pytest.mark.parametrize(("value", "hard"), [("7", 7), ("", 20), ("  ", 20)])
def test_the_environment_beats_the_file_but_not_its_sections(value, hard):
    budgets = settings_of("HARD=20\n[x]\nHARD=1", HYDRA_ACP_BUDGETER_HARD=value).rules.budgets
    assert [budget.hard_micro_cents for budget in budgets] == [usd(hard), usd(1)]


def test_a_bad_variable_is_named():
    assert "variable HYDRA_ACP_BUDGETER_HARD" in error_of("HARD=20", HYDRA_ACP_BUDGETER_HARD="ten")


def test_settings_see_only_the_environment_that_they_are_handed(monkeypatch):
    monkeypatch.setenv("HYDRA_ACP_BUDGETER_HARD", "3")
    monkeypatch.setenv("WORK", "/the/process")
    total = settings_of("HARD=20\nDIR=$WORK/a", WORK="/handed").rules.budgets[0]
    assert (total.hard_micro_cents, total.folders) == (usd(20), ("/handed/a",))


def test_no_variable_of_the_process_reaches_a_section_or_a_policy(monkeypatch):
    for name in ("HYDRA_ACP_BUDGETER_TURNS", "TURNS", "turns"):
        monkeypatch.setenv(name, "3")
    own = settings_of("[a]\nHARD=1").rules
    published = rules_of(Policy(1, "lead", "USD", "UTC", {"total": {"HARD": "1"}}), os.environ)
    assert [each.turns for each in (*own.budgets, *published.budgets)] == [None, None, None]


def test_variables_are_text_in_any_letter_case():
    variables = {"hydra_acp_budgeter_agent": " [ab]*, c ", "HYDRA_ACP_BUDGETER_DIR": "~/a"}
    total = settings_of("AGENT=x", HOME="/no/such", **variables).rules.budgets[0]
    assert (total.agents, total.folders) == (("[ab]*", "c"), ("/no/such/a",))


def test_a_bad_folder_in_a_variable_is_named():
    assert error_of("DIR=/a", HYDRA_ACP_BUDGETER_DIR="dev") == (
        'the environment variable HYDRA_ACP_BUDGETER_DIR: DIR: "dev" must start with / or ~.'
    )


@pytest.mark.parametrize(
    ("conf", "parts"),
    [
        ("HARD=1,000", ["line 1", "could be 1 or 1000"]),
        ("HARD=2.500", ["could be 2.5 or 2500"]),
        ("HARD=€20", ["EUR", "USD"]),
        *(
            (f"\nHARD={text}", ["budgeter.conf, line 2: HARD"])
            for text in ("nan", "inf", "-1", "ten")
        ),
        ("HARD=1e999", ["largest amount"]),
        ("HARD", ["line 1: HARD has no value"]),
        ("SOFT=8\nHARD=5", ["line 1: SOFT=8", "HARD=5", "line 2"]),
        ("SOFT=20", ["SOFT=20", "HARD=10 (the default)"]),
        ("CURRENCY=dollars", ["line 1: CURRENCY"]),
        ("FEED=poll", ["auto, intercept"]),
        ("=20", ["line 1"]),
        ("[a]\nHARD=1\n[A]\nHARD=1", ["line 3", "[A]", "line 1"]),
        ("[total]\nHARD=1", ["line 1", "[total]"]),
        ("[a]\nPERIOD=day", ["line 1", "[a] has no limit"]),
        ("[a]\nHARD=1\nPERIOD=year", ["line 3: PERIOD", "month"]),
        ("TIMEZONE=Mars/Base", ["line 1: TIMEZONE"]),
        ("TIMEZONE=../etc", ["line 1: TIMEZONE"]),
        ("[a]\nHARD=1\nSTRICT=true", ["line 3: STRICT", "top level"]),
        ("[a]\nHARD=1\nCURRENCY=EUR", ["line 3: CURRENCY", "top level"]),
        ("[a]\nSOFT=2\nHARD=1", ["line 2: SOFT=2", "HARD=1"]),
        ("[a]\nTURNS=1.5", ["line 2: TURNS"]),
        ("SHARED=true", ["line 1", "needs TEAM_URL"]),
        ("[a]\nHARD=1\nPER=member", ["line 3", "needs SHARED"]),
        ("TEAM_URL=redis://h\nSHARED=on\nPER=turn", ["line 3", "PER=turn"]),
        ("TEAM_URL=redis://h/0?ssl_cert_reqs=none", ["line 1: TEAM_URL", "an option"]),
        ("TEAM_URL=redis://h/0?socket_timeout=5s", ["line 1: TEAM_URL", "an option"]),
        ("TEAM={a}", ["line 1: TEAM"]),
        ("NOTIFY=slack", ["line 1: NOTIFY"]),
        ("ON_ALERT=say 'what", ["line 1: ON_ALERT"]),
        ("METRICS_PORT=70000", ["line 1: METRICS_PORT"]),
        ("[price:x]\nINPUT=1", ["line 1", "needs OUTPUT"]),
        ("[price:x]\nINPUT=1\nOUTPUT=€2", ["line 3: OUTPUT", "EUR"]),
        ("[a]\nHARD=1\nDIR=dev", ["line 3: DIR"]),
    ],
)
def test_errors_say_where_and_why(conf, parts):
    message = error_of(conf)
    assert [part for part in parts if part not in message] == []


def test_a_repeated_key_wins_with_a_warning():
    settings = settings_of("HARD=5\nHARD=7")
    assert settings.rules.budgets[0].hard_micro_cents == usd(7)
    assert settings.warnings == ("budgeter.conf, line 2: HARD replaces the one on line 1.",)


def test_an_unknown_key_names_the_nearest():
    (warning,) = settings_of("HRAD=20").warnings
    assert "HRAD" in warning and warning.endswith("Did you mean HARD?")


def test_sections():
    conf = "[client work]\nDIR=~/acme, /srv\nagent=a, B*\nPeriod=Daily\nper=dir\nTURNS=1,000"
    assert settings_of(conf, HOME="/no/such").rules.budgets[1] == Budget(
        "client work", None, None, 1000, "day", "dir", ("a", "B*"), (), ("/no/such/acme", "/srv")
    )


@pytest.mark.parametrize(
    ("conf", "is_on"),
    [
        ("", True),
        ("ESTIMATE=auto", True),
        ("ESTIMATE=on", True),
        ("ESTIMATE=off", False),
        ("STRICT=on\nESTIMATE=no", False),
    ],
)
def test_when_the_estimate_is_on(conf, is_on):
    assert settings_of(conf).rules.estimate is is_on


@pytest.mark.parametrize(
    "line", ["TEAM_URL=redis://:se/cret@h", "TEAM_URL=http://:secret@h", "=redis://:secret@h"]
)
def test_no_error_repeats_a_password(line):
    assert "cret" not in error_of(line)


@pytest.mark.parametrize(
    ("line", "package", "extra"),
    [
        ("TEAM_URL=redis://h", "redis", "team"),
        ("NOTIFY=json://h", "apprise", "notify"),
        ("METRICS_PORT=9000", "prometheus_client", "metrics"),
    ],
)
def test_a_missing_extra_gives_its_install_command(monkeypatch, line, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    assert f"pip install 'hydra-budgeter[{extra}]'" in error_of(line)


def test_alert_targets_as_typed():
    settings = settings_of(
        "ON_ALERT=sh -c 'a ; b # c' # why\nNOTIFY=mailto://h?to=a@x,b@x, slack://t/#room"
    )
    assert settings.on_alert == ("sh", "-c", "a ; b # c")
    assert settings.notify == ("mailto://h?to=a@x,b@x", "slack://t/#room")


def test_the_example_is_the_defaults(home, monkeypatch):
    defaults = load(home)
    example = Path(__file__).parents[2] / "config" / "budgeter.conf"
    monkeypatch.setenv("HYDRA_ACP_BUDGETER_CONF", str(example))
    (total,) = defaults.rules.budgets
    chosen = defaults.rules._replace(budgets=(total._replace(has_default_hard=False),))
    assert load(home) == defaults._replace(rules=chosen)


@pytest.mark.parametrize("command", ["reset", "--help"])
def test_fast_commands_do_not_import_the_model(command):
    imported = budgeter(command, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "hydra_budgeter.cli" in imported and "pydantic" not in imported


def test_only_the_default_path_is_optional(home, monkeypatch):
    monkeypatch.setenv("HYDRA_ACP_BUDGETER_CONF", str(home.path / "none.conf"))
    with pytest.raises(UserError, match=r"none\.conf, which doesn't exist"):
        load(home)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (Path.mkdir, "not a file"),
        (os.mkfifo, "not a file"),
        (lambda path: path.write_bytes(b"#" * 2**21), "over 1 MB"),
        (lambda path: path.symlink_to("nowhere"), "a link"),
    ],
)
def test_what_is_no_settings_file(home, make, reason):
    make(home.conf)
    with pytest.raises(UserError, match=reason):
        load(home)


@given(
    cents=st.integers(500, 10**9),
    form=st.sampled_from(["{}={}", "{} = {}", 'export {}="{}"', "{}: {}", "{} {} # note"]),
    key=st.sampled_from(["HARD", "hard", "HYDRA_ACP_BUDGETER_HARD"]),
    marks=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), ("_", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "latin-1"]),
    newline=st.sampled_from(["\n", "\r\n", ""]),
)
def test_any_spelling_of_any_amount(cents, form, key, marks, encoding, newline):
    number = f"{cents // 100:,}".replace(",", marks[0]) + f"{marks[1]}{cents % 100:02}"
    text = "# é\n" + form.format(key, number) + newline
    assert limits(text.encode(encoding))[1] == cents * 1_000_000


@given(st.one_of(st.binary(max_size=60), st.text(max_size=30).map(lambda t: f"HARD={t}".encode())))
def test_any_file_gives_settings_or_one_printable_line(data):
    try:
        said = settings_of(data).warnings
    except UserError as error:
        said = [str(error)]
    assert not any(char < " " for text in said for char in text)


@pytest.mark.parametrize("depth", [5000, 100_000])
def test_a_remembered_policy_that_is_too_deep_is_passed_over(home, depth):
    home.conf.write_text("TEAM_URL=redis://h")
    home.own.mkdir()
    place = json.dumps(settings_of("TEAM_URL=redis://h").rules.team_place)
    home.policy.write_text(f"{{{place}:{'[' * depth}{']' * depth}}}")
    assert load(home).policy is None
