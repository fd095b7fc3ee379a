"""Clusters, failovers, slow names, and the users and certificates that the docs describe."""

import asyncio
import itertools
import re
import shlex
import socket
import subprocess
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

from hydra_budgeter.team.connection import Connection
from tests.daemon import free_port
from tests.support import program, until, wait_until
from tests.team.server import LOGIN, Cluster, TeamServer, Watched, on_one_server

DOCS = Path(__file__).parents[2] / "docs" / "team-server.md"
EVERYTHING = "HARD=1000\n[each]\nSHARED=true\nPER=member\nWINDOW=1h\nSOFT=1\nHARD=500"
EVERYTHING += "\n[folders]\nSHARED=true\nPER=dir\nPERIOD=day\nHARD=500"


def busy_through(machines, disturb):
    """Gives what the machines have spent before, during and after a disturbance."""
    workers, turns, stop = [each.worker() for each in machines], [], threading.Event()

    def load(worker):
        while not stop.wait(0.05):
            turns.append(worker.turn(0.25))

    def more_turns():
        wanted = len(turns) + 10
        wait_until(lambda: len(turns) >= wanted)

    with ThreadPoolExecutor(len(workers)) as pool:
        loads = [pool.submit(load, worker) for worker in workers]
        try:
            more_turns()
            disturb(more_turns)
            more_turns()
        finally:
            stop.set()
    assert [each.result() for each in loads] == [None] * len(loads) and all(turns)
    return len(turns) / 4


def assert_total(onlooker, spent):
    wait_until(lambda: onlooker.shared("spent", "held") == (spent, 0))
    wait_until(lambda: sum(onlooker.costs("--by", "member").values()) == spent)


@pytest.mark.parametrize("server", [Cluster], indirect=True)
def test_a_cluster_is_followed_from_any_node_and_when_the_team_moves(machine, server):
    others = [node for node in server.nodes if node is not server.owner]
    lead = machine("lead", EVERYTHING)
    lead.cli("team", "publish")
    members = [machine("a", "", url=server.owner.url), machine("b", "", url=others[0].url)]
    spent = busy_through([lead, *members], partial(server.move_team_to, others[1]))
    assert_total(machine("onlooker", "", url=others[0].url), spent)
    assert len(lead.shown("team", "show")["members"]) == 4
    assert "evict" not in lead.cli("doctor").stdout


@pytest.mark.parametrize("server", [Cluster], indirect=True)
async def test_a_cluster_is_tried_again_if_a_connection_was_slow(server, monkeypatch):
    open_connection, attempts = asyncio.open_connection, itertools.count()

    async def open_all_but_the_first(*arguments, **options):
        if next(attempts) == 0:
            await asyncio.Event().wait()
        return await open_connection(*arguments, **options)

    monkeypatch.setattr(asyncio, "open_connection", open_all_but_the_first)
    connection = Connection(f"redis+cluster://{LOGIN}{server.owner.address}")
    try:
        assert await connection.run(30, lambda redis: redis.incrby("{default}", 7)) == 7
    finally:
        await connection.close()


@pytest.mark.parametrize("server", [Watched], indirect=True)
def test_sentinels_failover_is_followed_and_nothing_is_lost(machine, server):
    def fail_over(more_turns):
        server.primary.kill()
        more_turns()
        wait_until(lambda: "+switch-master" in server.sentinel.log.read_text())

    spent = busy_through([machine(name, "HARD=1000") for name in "ab"], fail_over)
    assert_total(machine("onlooker", "HARD=1000"), spent)
    lost = machine("c", url=server.url.replace("/money", "/other"))
    assert "no Sentinel names a primary" in lost.status()["problems"][0]


def test_a_demoted_primary_is_left_for_the_one_that_has_its_name(machine, server, monkeypatch):
    new, ports, resolve = (
        TeamServer(server.folder, programs=[server.program]),
        [server.port],
        socket.getaddrinfo,
    )

    def resolve_to_primary(host, port, *more, **hints):
        return resolve("127.0.0.1", ports[-1] if host == "team.test" else port, *more, **hints)

    monkeypatch.setattr(socket, "getaddrinfo", resolve_to_primary)
    try:
        worker = machine("a", top="TEAM_OFFLINE=refuse", url=f"redis://{LOGIN}team.test").worker()
        assert worker.turn(1)
        ports.append(new.port)
        server.follow(new)
        assert worker.turn(2)
        assert_total(machine("b", url=new.url), 3)
    finally:
        new.kill()


@on_one_server
def test_a_slow_resolver_takes_one_thread_and_leaves_local_budgets_alone(machine, monkeypatch):
    lookups, released = [], threading.Event()

    def hang(host, *_, **__):
        lookups.append(host)
        released.wait()
        raise socket.gaierror(socket.EAI_AGAIN, "no answer")

    monkeypatch.setattr(socket, "getaddrinfo", hang)
    here = machine("a", "HARD=100\n[repo]\nDIR=/repo\nHARD=3", url="redis://team.test")
    try:
        worker = here.worker()
        assert worker.turn(4, session="first", folder="/repo")
        assert all(worker.turn(session=f"s{number}") for number in range(10))
        assert not worker.turn(session="last", folder="/repo")
        worker.stop(team_seconds=0)
        assert lookups == ["team.test"]
    finally:
        released.set()


def test_the_users_in_the_docs_can_do_their_work_and_no_more(machine, server):
    for rule in re.findall(r"(?m)^ACL SETUSER .*", DOCS.read_text()):
        server.client.execute_command(*shlex.split(rule))
    member_url, reader_url = (
        f"redis://{user}:PASSWORD@{server.address}" for user in ("member", "reports")
    )
    lead = machine("lead", EVERYTHING, "STRICT=true", has_alerts=True, url=member_url)
    lead.cli("team", "publish")
    lead.spend(2, folder=f"{lead.path}/app")
    for command in "grant 1 --member lead", "grant --revoke --budget ours", "reset each":
        assert lead.cli(*command.split()).stderr == ""
    assert "evict" not in lead.cli("doctor").stdout
    assert lead.shared("spent") == (2,)
    reader = machine("accounts", "", url=reader_url)
    assert reader.costs("--by", "member") == {"lead": 2}
    assert reader.shown("team", "show")["policy"]["publishedBy"] == "lead"
    assert server.client.acl_log() == []
    assert "can't be used" in reader.cli("reset", "ours", code=1).stderr


def test_a_private_ca_and_a_client_certificate(machine, server):
    key, certificate, port = server.folder / "key.pem", server.folder / "ca.pem", free_port()
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=team -addext"
    files = "-keyout", key, "-out", certificate
    command = [program("openssl"), *request.split(), "subjectAltName=IP:127.0.0.1", *files]
    subprocess.run(command, check=True, capture_output=True)
    server.kill()
    server.flags = "--tls-port", str(port), "--tls-ca-cert-file", certificate
    server.flags += "--tls-cert-file", certificate, "--tls-key-file", key
    server.start()
    url = f"rediss://{LOGIN}127.0.0.1:{port}"
    assert "certificate is not trusted" in machine("a", url=url).status()["problems"][0]
    locked, trusting = server.folder / "locked.pem", f"{url}?ssl_ca_certs={certificate}"
    locking = "ec", "-in", key, "-out", locked, "-aes128", "-passout", "pass:open"
    subprocess.run([program("openssl"), *locking], check=True, capture_output=True)
    with_key = f"{trusting}&ssl_certfile={certificate}&ssl_keyfile={locked}"
    for wrong, reason in {
        f"{url}?ssl_ca_certs=~/ca.pem": "the file that ssl_ca_certs names can't be read",
        f"{url}?ssl_ca_certs={key}": "ssl_ca_certs holds no certificate",
        trusting: "a client certificate",
        url.replace("rediss", "redis"): "it wants TLS",
        with_key: "ssl_password doesn't open that key",
        server.url.replace("redis", "redis+cluster", 1): "not part of a cluster",
    }.items():
        assert reason in machine("a", url=wrong).cli("team", "show", code=1).stderr
    machine("b", url=f"{with_key}&ssl_password=open").spend(1)
    assert machine("c").shared("spent") == (1,)


def test_doctor_names_eviction_and_a_readable_password(machine, server):
    def findings():
        said = " ".join(here.cli("doctor").stdout.split())
        return "maxmemory-policy to noeviction" in said, "holds the team's password" in said

    (here := machine("a")).spend(1)
    here.home.conf.chmod(0o600)
    assert findings() == (False, False)
    server.client.config_set("maxmemory-policy", "volatile-lru")
    here.home.conf.chmod(0o640)
    assert findings() == (True, True)


@on_one_server
async def test_a_metric_says_whether_the_server_is_up(daemon, server):
    port, direct = free_port(), urllib.request.build_opener(urllib.request.ProxyHandler({}))
    await daemon.start(f"TEAM_URL={server.url}\nMETRICS_PORT={port}")

    def page():
        return direct.open(f"http://127.0.0.1:{port}/metrics").read().decode()

    await until(lambda: "budgeter_team_up 1.0" in page())
    server.kill()
    await until(lambda: "budgeter_team_up 0.0" in page())
