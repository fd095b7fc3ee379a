import pytest

from hydra_budgeter.hydra.endpoint import Endpoint


@pytest.mark.parametrize(
    ("variables", "urls"),
    [
        ({}, ("http://127.0.0.1:8765", "ws://127.0.0.1:8765/acp")),
        ({"DAEMON_URL": "https://h.example:1/"}, ("https://h.example:1", "wss://h.example:1/acp")),
        ({"WS_URL": "ws://w.example/x"}, ("http://127.0.0.1:8765", "ws://w.example/x")),
    ],
)
def test_the_urls(monkeypatch, variables, urls):
    for name, value in variables.items():
        monkeypatch.setenv(f"HYDRA_ACP_{name}", value)
    assert Endpoint.from_environment()[:2] == urls
