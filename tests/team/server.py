"""Real Valkey and Redis servers on loopback, which keep nothing over a restart."""

import subprocess

import pytest
import redis

from tests.daemon import free_port
from tests.support import program, wait_until

PROGRAMS = "valkey-server", "redis-server"
PASSWORD = "s3cret/pass"
LOGIN = ":s3cret%2Fpass@"
on_one_server = pytest.mark.parametrize("programs", [PROGRAMS], ids=["either"])
"""For a slow test of the guard's own processes, which asks nothing new of the server."""


class Process:
    def __init__(self, folder, programs):
        self.port, self.program = free_port(), program(*programs)
        self.address, self.folder = f"127.0.0.1:{self.port}", folder / f"server-{self.port}"
        self.folder.mkdir()
        self.log = self.folder / "log"

    def run(self, *flags, ready="Ready to accept"):
        self.log.write_text("")
        where = "--bind", "127.0.0.1", "--port", str(self.port), "--logfile", self.log
        self.process = subprocess.Popen([self.program, *flags, *where], cwd=self.folder)
        wait_until(lambda: ready in self.log.read_text() or self.process.poll() is not None)
        assert self.process.poll() is None, self.log.read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()


class TeamServer(Process):
    def __init__(self, folder, *flags, programs=PROGRAMS):
        super().__init__(folder, programs)
        self.flags, self.url = flags, f"redis://{LOGIN}{self.address}/0"
        self.client = redis.Redis.from_url(self.url, decode_responses=True)
        self.start()

    def start(self):
        secrets = "--requirepass", PASSWORD, "--masterauth", PASSWORD
        self.run("--save", "", "--repl-diskless-sync-delay", "0", *secrets, *self.flags)

    def follow(self, primary):
        self.client.replicaof("127.0.0.1", primary.port)
        wait_until(lambda: self.client.info("replication")["master_link_status"] == "up")


class Cluster:
    """Three primaries."""

    def __init__(self, folder, programs):
        buses = [free_port() for _ in range(3)]
        flags = "--cluster-enabled", "yes", "--cluster-port"
        self.nodes = [TeamServer(folder, *flags, str(bus), programs=programs) for bus in buses]
        self.url = f"redis+cluster://{LOGIN}{','.join(node.address for node in self.nodes)}"
        for number, node in enumerate(self.nodes):
            self.ask(node, "ADDSLOTSRANGE", 16384 * number // 3, 16384 * (number + 1) // 3 - 1)
            self.ask(node, "SET-CONFIG-EPOCH", number + 1)
        for number, node in enumerate(self.nodes):
            for other, bus in zip(self.nodes[:number], buses, strict=False):
                self.ask(node, "MEET", "127.0.0.1", other.port, bus)
        wait_until(lambda: all("cluster_state:ok" in self.ask(each, "INFO") for each in self.nodes))
        self.slot = self.ask(self.nodes[0], "KEYSLOT", "{default}")
        self.owner = self.nodes[3 * self.slot // 16384]

    def ask(self, node, *words):
        return node.client.execute_command("CLUSTER", *words)

    def move_team_to(self, target, halfway):
        source, slot = self.owner, self.slot
        self.ask(target, "SETSLOT", slot, "IMPORTING", self.ask(source, "MYID"))
        self.ask(source, "SETSLOT", slot, "MIGRATING", self.ask(target, "MYID"))
        first_keys = self.ask(source, "GETKEYSINSLOT", slot, 5)
        source.client.migrate("127.0.0.1", target.port, first_keys, 0, 5000, auth=PASSWORD)
        halfway()
        while keys := self.ask(source, "GETKEYSINSLOT", slot, 5):
            source.client.migrate("127.0.0.1", target.port, keys, 0, 5000, auth=PASSWORD)
        for node in (target, *self.nodes):
            self.ask(node, "SETSLOT", slot, "NODE", self.ask(target, "MYID"))
        self.owner = target

    def kill(self):
        for node in self.nodes:
            node.kill()


class Watched:
    """A primary and its replica under one Sentinel. The URL first names a Sentinel that is gone."""

    def __init__(self, folder, programs):
        self.primary, self.replica = (TeamServer(folder, programs=programs) for _ in range(2))
        self.replica.follow(self.primary)
        self.sentinel = Process(folder, programs)
        (conf := self.sentinel.folder / "sentinel.conf").write_text(
            f"requirepass watch\nsentinel monitor money 127.0.0.1 {self.primary.port} 1\n"
            f"sentinel auth-pass money {PASSWORD}\nsentinel down-after-milliseconds money 1000\n"
            "sentinel failover-timeout money 2000\n"
        )
        self.sentinel.run(conf, "--sentinel", ready="+slave")
        hosts = f"127.0.0.1:{free_port()},{self.sentinel.address}"
        self.url = f"redis+sentinel://{LOGIN}{hosts}/money?sentinel_password=watch"

    def kill(self):
        for each in (self.sentinel, self.primary, self.replica):
            each.kill()
