"""The guard's end of one hook's connection."""

import asyncio
from contextlib import suppress

from hydra_budgeter.hooks import wire


class Caller:
    """A hook that has sent its request, and awaits the reply."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self.has_waited = False
        """Its prompt has been found to lack room, so no fault may admit it."""

    @property
    def has_hung_up(self) -> bool:
        return self._reader.at_eof() or self._writer.is_closing()

    async def wait_for_hang_up(self) -> None:
        with suppress(OSError):
            await self._reader.read()

    def send(self, reply: wire.Reply) -> None:
        self.has_waited |= reply.is_waiting
        if not self.has_hung_up:
            self._writer.write(wire.encoded(reply))
