import sys

import pytest

from hydra_budgeter import extras


@pytest.mark.parametrize(
    ("marker", "command"),
    [
        ("pipx_metadata.json", "`pipx inject hydra-budgeter 'redis>=6'`"),
        ("uv-receipt.toml", "`uv tool install 'hydra-budgeter[team,notify,metrics,acp] @ file://"),
        ("pyvenv.cfg", "-m pip install 'hydra-budgeter[team]'`"),
    ],
)
def test_the_hint_fits_the_installer(tmp_path, monkeypatch, marker, command):
    (prefix := tmp_path / "hydra-budgeter").mkdir()
    (prefix / marker).touch()
    monkeypatch.setattr(sys, "prefix", str(prefix))
    assert command in extras.lack_of("team")
