import pytest

from tests.e2e.daemon import Daemon


@pytest.fixture
async def daemon(home):
    daemon = Daemon(home)
    yield daemon
    await daemon.stop()
    assert "Traceback" not in daemon.log()
