"""The client's requests that the agent has yet to answer."""

from collections import deque
from typing import NamedTuple

from hydra_budgeter.acp.methods import FORK, NEW, PROMPT
from hydra_budgeter.acp.shapes import Json, text_at

MAX_REQUESTS = 10_000

RequestId = str | int | float


class PendingRequest(NamedTuple):
    """What has to be remembered of a request, to understand its answer."""

    id: RequestId
    method: str
    session: str
    detail: str
    """The folder of a new session, or the model that was asked for."""
    is_unusual: bool
    """It was in a batch, or too large or deep to parse, so the agent may not find its id."""


class PendingRequests(deque[PendingRequest]):
    """They are in the order in which they were sent."""

    def add(self, message: Json, is_unusual: bool) -> None:
        """Ignores a notification, as that is never answered."""
        method, params = text_at(message, "method"), message.get("params")
        if method and (request_id := id_of(message)) is not None:
            session = text_at(params, "sessionId")
            is_model = text_at(params, "configId") == "model"
            detail = text_at(params, "cwd") or text_at(params, "value" if is_model else "modelId")
            self.append(PendingRequest(request_id, method, session, detail, is_unusual))

    def take(self, answer: Json) -> PendingRequest | None:
        """Removes the request that this answers. An error without an id answers an unusual one."""
        request_id = id_of(answer)
        is_anonymous = request_id is None and "error" in answer
        for request in self:
            if request.id == request_id or (is_anonymous and request.is_unusual):
                self.remove(request)
                return request
        return None

    def prompts(self) -> list[PendingRequest]:
        return [request for request in self if request.method == PROMPT]

    def new_folders(self) -> list[str]:
        """The folder of each session that is being made. It is empty if the client named none."""
        return [request.detail for request in self if request.method in (NEW, FORK)]


def id_of(message: Json) -> RequestId | None:
    request_id = message.get("id")
    return request_id if isinstance(request_id, RequestId) else None
