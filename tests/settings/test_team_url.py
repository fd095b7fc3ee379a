import pytest

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.settings import team_url
from tests.support import settings_of


@pytest.mark.parametrize(
    ("url", "kind", "hosts"),
    [
        ("redis://h", "", [("h", 6379)]),
        ("valkeys://me:p%40ss@[::1]:7000/2", "", [("::1", 7000)]),
        ("redis://:p@ss@h:1/0", "", [("h", 1)]),
        ("rediss+cluster://:p@a:1, b,[::1]:3/", "cluster", [("a", 1), ("b", 6379), ("::1", 3)]),
        ("valkey+sentinel://a,b:2/money/1", "sentinel", [("a", 26379), ("b", 2)]),
        ("unix:///run/valkey.sock?db=1", "", []),
    ],
)
def test_its_kind_and_hosts(url, kind, hosts):
    parts = team_url.parse(team_url.checked(url))
    assert (parts.kind, list(parts.hosts)) == (kind, hosts)


def test_the_sentinels_password_is_kept_apart_and_both_are_secret():
    url = "rediss+sentinel://:a%2Fb@h,i/money/1?sentinel_password=watch&ssl_ca_certs=ca.pem"
    parts = team_url.parse(url)
    assert parts.first == "rediss://:a%2Fb@h/1?ssl_ca_certs=ca.pem"
    assert (parts.service, parts.sentinel_login) == ("money", (("password", "watch"),))
    assert set(parts.secrets) == {"a%2Fb", "a/b", "watch"}
    assert team_url.place_of(url) == "h,i/money/1"


@pytest.mark.parametrize(
    ("url", "example"),
    [
        ("redis://:secret@a,b", "rediss://"),
        ("redis://:secret@h:99999", "rediss://"),
        ("redis://:secret@h/first", "rediss://"),
        ("redis+ring://:secret@h", "rediss://"),
        ("redis://:secret#1@h", "rediss://"),
        ("redis+cluster://:secret@a,,b", "redis+cluster://"),
        ("redis+cluster://:secret@a/1", "redis+cluster://"),
        ("redis+sentinel://:secret@a:26379", "redis+sentinel://"),
    ],
)
def test_a_bad_one_gets_an_example_of_its_kind_and_is_not_repeated(url, example):
    with pytest.raises(UserError) as raised:
        settings_of(f"TEAM_URL={url}")
    assert f"such as {example}" in str(raised.value) and "secret" not in str(raised.value)
