import asyncio
import json
import socket
import threading
import urllib.request
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from prometheus_client.parser import text_string_to_metric_families

from hydra_budgeter.alerts import delivery
from tests.daemon import free_port
from tests.support import HARD, SOFT, budgeter, until


@pytest.fixture
def webhook():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(500 if "broken" in self.path else 200)
            self.end_headers()

    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.received, server.url = [], f"json://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield server
    server.shutdown()


async def test_each_event_reaches_a_command_and_a_webhook_once(daemon, webhook, tmp_path):
    heard = tmp_path / "heard $HOME"
    heard.touch()
    client = await daemon.start(
        f"STRICT=true\nRESERVE=0\nON_ALERT=tee -a '{heard}'\nNOTIFY={webhook.url}/x"
    )
    one, two = await client.begin(), await client.begin()
    await client.ask(one, "spend 6")
    idling = asyncio.create_task(client.ask(two, "hang"))
    await daemon.expect(turns=2)
    await asyncio.gather(idling, client.ask(one, "spend 5; hang"))
    await client.ask(one, "/hydra budgeter grant 5")
    await daemon.cli("reset")
    await until(lambda: len(webhook.received) == heard.read_text().count("\n") == 5, 60)
    events = {event["event"]: event for event in map(json.loads, heard.read_text().splitlines())}
    assert events.keys() == {"soft", "hard", "cutoff", "grant", "reset"}
    wanted = {"message": SOFT, "budget": "total", "session": one, "spent": 6, "limit": 5}
    assert wanted.items() <= events["soft"].items()
    assert HARD in [each["message"] for each in webhook.received]


async def test_a_stuck_alert_delays_no_prompt_and_a_failed_one_is_logged(daemon, webhook, tmp_path):
    gate = tmp_path / "gate"
    stuck = f"sh -c 'until [ -e {gate} ]; do sleep 0.05; done; echo sorry >&2; exit 3'"
    client = await daemon.start(f"ON_ALERT={stuck}\nNOTIFY={webhook.url}/broken/t0ken")
    session = await client.begin()
    assert [await client.ask(session, text) for text in ("spend 6", "next")] == ["end_turn"] * 2
    gate.touch()
    await until(lambda: daemon.log().count("was not delivered") == 2, 60)
    assert "ON_ALERT failed with code 3. sorry" in daemon.log() and "t0ken" not in daemon.log()


def test_an_alert_has_a_time_limit():
    target = delivery.Target("ON_ALERT", ("sh", "-c", "sleep 99 & wait"))
    assert delivery.deliver(target, {}, seconds=0.1) == "ON_ALERT was ended after 0.1 s."


def test_doctor_sends_a_test_alert(home, webhook):
    assert "nowhere to send" in budgeter("doctor", "--alert", code=1).stdout
    home.conf.write_text(f"NOTIFY={webhook.url}, nosuch://x\nON_ALERT=/no/such")
    report = budgeter("doctor", "--alert", code=1).stdout
    for part in ("NOTIFY 1 (json) took a test alert", "doesn't understand", "can't be started"):
        assert part in report
    assert [each["title"].rpartition(" ")[2] for each in webhook.received] == ["test"]


async def test_the_metrics_page(daemon):
    port = free_port()
    with socket.create_server(("127.0.0.1", port)):
        client = await daemon.start(
            f"METRICS_PORT={port}\nSTRICT=true\nHARD=10\n[chat]\nPER=session\nSOFT=9"
        )
        await until(lambda: "Can't serve metrics" in daemon.log())
    await until(lambda: not daemon.status()["problems"])
    session = await client.begin()
    assert [await client.ask(session, t) for t in ("spend 11; hang", "x")] == [
        "cancelled",
        "refusal",
    ]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    page = direct.open(f"http://127.0.0.1:{port}/metrics").read().decode()
    samples = {
        sample.name.removeprefix("budgeter_"): sample.value
        for family in text_string_to_metric_families(page)
        for sample in family.samples
        if sample.labels.get("budget", "total") == "total"
    }
    wanted = {"spent": 11, "limit": 10, "held": 0, "estimated": 0, "gate_seconds_count": 2}
    assert (wanted | {"refusals_total": 1, "cutoffs_total": 1}).items() <= samples.items()
    assert 'budget="chat"' in page and session not in page


async def test_without_their_keys_the_optional_packages_are_not_imported(daemon):
    client = await daemon.start(env={"PYTHONPROFILEIMPORTTIME": "1"})
    await client.ask(await client.begin(), "spend 11")
    await daemon.stop_guard()
    imported = {line.rpartition("|")[2].strip() for line in daemon.log().splitlines()}
    assert "websockets" in imported
    assert not imported & {"redis", "apprise", "prometheus_client"}
