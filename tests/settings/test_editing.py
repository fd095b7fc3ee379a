from shlex import split

import pytest

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.settings.editing import with_value
from tests.support import settings_of, usd


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ('export hard = "10"  # a day', 'export hard = "30"  # a day'),
        ("  Hard: 10;", "  Hard: 30;"),
        ("HYDRA_ACP_BUDGETER_HARD 10 // mine", "HYDRA_ACP_BUDGETER_HARD 30 // mine"),
        ("HARD=“10”", "HARD=“30”"),
        ("HARD=10#a day", "HARD=30 #a day"),
        ("HARD= # to do", "HARD=30 # to do"),
        ("HARD=# to do", "HARD=30 # to do"),
        ("HARD", "HARD=30"),
        ("HARD=5\nHARD=7\nHARD=\n", "HARD=5\nHARD=30\nHARD=\n"),
        ("# HARD=5\nSOFT=1", "# HARD=5\nSOFT=1\nHARD=30\n"),
        ("# all\n\n# one\n[a]\nHARD=1\n", "# all\n\nHARD=30\n# one\n[a]\nHARD=1\n"),
        ("", "HARD=30\n"),
    ],
)
def test_only_the_value_changes(before, after):
    assert with_value(before.encode(), 0, "HARD", "30").decode() == after


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        ("", "utf-8"),
        ("\ufeff", "utf-8"),
        ("", "cp1252"),
        ("", "utf-16-le"),
        ("\ufeff", "utf-16-le"),
        ("\ufeff", "utf-16-be"),
        ("\ufeff", "utf-32-be"),
    ],
)
def test_the_encoding_and_the_line_ends_stay(mark, encoding, end):
    def saved(text):
        return (mark + text.replace("\n", end)).encode(encoding)

    edited = with_value(saved("[café]\nHARD=3 # €\n"), 1, "HARD", "4")
    edited = with_value(edited, 0, "HARD", "30")
    assert edited == saved("HARD=30\n[café]\nHARD=4 # €\n")
    assert [each.hard_micro_cents for each in settings_of(edited).rules.budgets] == [
        usd(30),
        usd(4),
    ]


@pytest.mark.parametrize(
    "before", [b"", b"ON_ALERT=x # c", b'ON_ALERT="x"', b"ON_ALERT='x' # \xe9"]
)
@pytest.mark.parametrize("value", ["notify # all", "a ; b", "'my tool' --loud", "通知"])
def test_a_value_reads_back_as_it_was_given(before, value):
    assert settings_of(with_value(before, 0, "ON_ALERT", value)).on_alert == tuple(split(value))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (b"HARD=\x9310\x94 # \x81\xe9", b"HARD=\x9330\x94 # \x81\xe9"),
        (b"HARD\xa0=\xa010 # \xc3\xa9 \xe9", b"HARD\xa0=\xa030 # \xc3\xa9 \xe9"),
        (b"\xef\xbb\xbf", b"\xef\xbb\xbfHARD=30\n"),
    ],
)
def test_bytes_that_are_not_utf_8_stay(before, after):
    assert with_value(before, 0, "HARD", "30") == after


@pytest.mark.parametrize("half_a_letter", [b"x", b"\xe9"])
def test_broken_utf_16_is_not_edited(half_a_letter):
    with pytest.raises(UserError, match=r"broken .* as UTF-8"):
        with_value("HARD=1 # ".encode("utf-16") + half_a_letter, 0, "HARD", "30")


def test_an_empty_value_unsets_every_line_of_the_key():
    assert with_value(b"HARD 5\nHARD=7 # mine\n", 0, "HARD", "") == b"HARD =\nHARD= # mine\n"
