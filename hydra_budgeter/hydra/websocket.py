"""The daemon's WebSocket, on the protocol layer of `websockets`.

Each message is handed on as it is parsed, with no queue or task between: the gate is in front
of every prompt, and the library's own asyncio client costs it a measurable part of a turn.
No keep-alive pings are sent, since hanging up on a busy daemon would admit its prompts.
"""

import asyncio
from collections.abc import Callable

from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.protocol import State
from websockets.typing import Subprotocol
from websockets.uri import parse_uri

from hydra_budgeter.hydra.endpoint import Endpoint

MAX_MESSAGE_BYTES = 2**30
OPEN_SECONDS = 10.0
_READ_BYTES = 256 * 1024


class Socket(asyncio.BufferedProtocol):
    def __init__(self, protocol: ClientProtocol) -> None:
        loop = asyncio.get_running_loop()
        self.on_message: Callable[[bytes], None] = lambda message: None
        self.opened: asyncio.Future[Exception | None] = loop.create_future()
        self.closed: asyncio.Future[None] = loop.create_future()
        self._protocol = protocol
        # Reused: allocating one for each read costs more than parsing what is in it.
        self._buffer = memoryview(bytearray(_READ_BYTES))
        self._fragments: list[bytes] = []
        self._pongs: dict[bytes, asyncio.Future[None]] = {}
        self._pings = 0

    def send(self, message: bytes) -> bool:
        """False once the socket is closing."""
        if self._protocol.state is not State.OPEN or self._transport.is_closing():
            return False
        self._protocol.send_text(message)
        self._flush()
        return True

    async def ping(self, timeout_seconds: float) -> None:
        """Return once all that the daemon had sent before this call has been handed on."""
        if self._protocol.state is State.OPEN:
            self._pings += 1
            mark = str(self._pings).encode()
            pong = self._pongs[mark] = asyncio.get_running_loop().create_future()
            self._protocol.send_ping(mark)
            self._flush()
            try:
                await asyncio.wait(
                    [pong, self.closed], timeout=timeout_seconds, return_when="FIRST_COMPLETED"
                )
            finally:
                self._pongs.pop(mark, None)

    def rest(self, seconds: float) -> None:
        """Read nothing for a moment."""
        if self._transport.is_reading():
            self._transport.pause_reading()
            asyncio.get_running_loop().call_later(seconds, self._transport.resume_reading)

    def close(self) -> None:
        if self._protocol.state is State.OPEN:
            self._protocol.send_close(1000)
            self._flush()
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport
        self._protocol.send_request(self._protocol.connect())
        self._flush()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._protocol.receive_data(bytes(self._buffer[:nbytes]))
        for event in self._protocol.events_received():
            if not isinstance(event, Frame):
                self.opened.set_result(self._protocol.handshake_exc)
            elif event.opcode <= Opcode.BINARY:
                self._fragments.append(bytes(event.data))
                if event.fin:
                    message, self._fragments = b"".join(self._fragments), []
                    self.on_message(message)
            elif event.opcode is Opcode.PONG and (pong := self._pongs.pop(bytes(event.data), None)):
                pong.set_result(None)
        self._flush()
        if self._protocol.close_expected():
            self._transport.close()

    def connection_lost(self, exc: Exception | None) -> None:
        self._protocol.receive_eof()
        if not self.opened.done():
            self.opened.set_result(exc or ConnectionError("the daemon hung up"))
        self.closed.set_result(None)

    def _flush(self) -> None:
        for data in self._protocol.data_to_send():
            if data and not self._transport.is_closing():
                self._transport.write(data)


async def dial(endpoint: Endpoint) -> Socket:
    """Directly, never through a proxy, and without compression."""
    uri = parse_uri(endpoint.ws_url)
    offered = [Subprotocol("acp.v1"), Subprotocol(f"hydra-acp-token.{endpoint.token}")]
    socket = Socket(ClientProtocol(uri, subprotocols=offered, max_size=MAX_MESSAGE_BYTES))
    async with asyncio.timeout(OPEN_SECONDS):
        transport, _ = await asyncio.get_running_loop().create_connection(
            lambda: socket, uri.host, uri.port, ssl=uri.secure or None
        )
        try:
            if error := await asyncio.shield(socket.opened):
                raise error
        except BaseException:
            transport.abort()
            raise
    return socket
