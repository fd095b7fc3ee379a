"""A real Valkey or Redis server on loopback, which keeps nothing over a restart."""

import subprocess

import redis

from tests.daemon import free_port
from tests.support import program

PROGRAMS = "valkey-server", "redis-server"
PASSWORD = "s3cret/pass"


class TeamServer:
    def __init__(self, folder, *flags):
        self.folder, self.flags, self.port = folder, flags, free_port()
        self.url = f"redis://:s3cret%2Fpass@127.0.0.1:{self.port}/0"
        self.client = redis.Redis.from_url(self.url, decode_responses=True)
        self.start()

    def start(self):
        flags = "--bind", "127.0.0.1", "--port", str(self.port), "--save", "", "--requirepass"
        command = [program(*PROGRAMS), *flags, PASSWORD, *self.flags]
        self.process = subprocess.Popen(command, cwd=self.folder, stdout=subprocess.PIPE)
        assert any(b"Ready to accept" in line for line in self.process.stdout), "it didn't start"

    def kill(self):
        self.process.kill()
        self.process.wait()
