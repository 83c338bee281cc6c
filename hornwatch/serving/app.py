"""The routes of `hornwatch serve`."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from time import perf_counter
from typing import Any

import orjson
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import Message, Receive, Scope, Send

from anomaly_protocols.errors import DataError, HornwatchError, OptionError
from anomaly_protocols.scoring_columns import PREDICTION
from hornwatch.serving.answers import Alarmed
from hornwatch.serving.bodies import parse
from hornwatch.serving.describing import openapi, summary
from hornwatch.serving.metrics import Metrics
from hornwatch.serving.refusals import JSON, refusal
from hornwatch.serving.served import ServedFile

_POLL_SECONDS = 0.25
# One object of up to this size is scored on the event loop, since handing it to a thread would cost more.
_INLINE_BYTES = 16_384
# A second thread lets a short list pass a long one. More would only take turns from the event loop.
_BATCH_THREADS = 2
# Bodies that are arriving, waiting or being scored may fill the memory of this many of the largest.
_BODIES_HELD = 32
_CONTENT_TYPE = (b"content-type", JSON.encode())

# The content, and its counts by prediction and by the attribute that is blamed.
_Scored = tuple[bytes, Counter[str], Counter[str]]


class Service:
    """As an ASGI app itself, it is `/score`, which goes without request and response objects to save time."""

    def __init__(self, file: ServedFile, max_rows: int, max_body_bytes: int) -> None:
        if min(max_rows, max_body_bytes) < 1:
            raise OptionError("invalid_option", "max_rows and max_body_bytes must be at least 1")
        self._file, self._max_rows, self._max_body_bytes = file, max_rows, max_body_bytes
        self._metrics = Metrics(file)
        self._threads = ThreadPoolExecutor(_BATCH_THREADS)
        self._inline_bytes, self._bytes_held = min(_INLINE_BYTES, max_body_bytes), 0

    def app(self) -> Starlette:
        routes = [
            Route("/score", self, methods=["POST"]),
            Route("/health", self._health),
            Route("/model", self._model),
            Route("/metrics", self._scrape),
            Route("/openapi.json", self._openapi),
        ]
        handlers: dict[Any, Any] = {404: self._misdirected, 405: self._misdirected, 500: self._failed}
        app = Starlette(routes=routes, exception_handlers=handlers, lifespan=self._following_file)
        app.state.count_refusal = self._metrics.refused
        return app

    @asynccontextmanager
    async def _following_file(self, _: Starlette) -> AsyncIterator[None]:
        async def follow() -> None:
            while True:
                await asyncio.sleep(_POLL_SECONDS)
                await asyncio.to_thread(self._file.refresh)

        task = asyncio.create_task(follow())
        try:
            yield
        finally:
            task.cancel()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start, metrics = perf_counter(), self._metrics
        try:
            for name, value in scope["headers"]:
                if name == b"content-length" and int(value) > self._max_body_bytes:
                    raise self._too_large()
            message = await receive()
            body = message.get("body", b"")
            if not message.get("more_body") and self._is_light(body):
                answer = self._file.loaded.ready.one(parse(body, self._max_rows))
                content = orjson.dumps(answer)
                metrics.predictions[answer[PREDICTION]] += 1
                if type(answer) is Alarmed:
                    metrics.blame(answer.attribute, 1)
            else:
                content, predictions, blamed = await self._in_pieces(message, receive)
                for label, count in predictions.items():
                    metrics.predictions[label] += count
                for attribute, count in blamed.items():
                    metrics.blame(attribute, count)
        except HornwatchError as error:
            return await self._refuse(error)(scope, receive, send)
        except ClientDisconnect:
            return None
        metrics.observe_latency(perf_counter() - start)
        headers = [_CONTENT_TYPE, (b"content-length", b"%d" % len(content))]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        return await send({"type": "http.response.body", "body": content})

    def _is_light(self, body: bytes | bytearray) -> bool:
        return len(body) <= self._inline_bytes and body[:1] == b"{"

    async def _in_pieces(self, message: Message, receive: Receive) -> _Scored:
        """The answer to any body, however large, and however it arrives."""
        body = bytearray()
        try:
            while message["type"] != "http.disconnect":
                body += (piece := message.get("body", b""))
                self._bytes_held += len(piece)
                if len(body) > self._max_body_bytes:
                    raise self._too_large()
                if len(body) > _INLINE_BYTES and self._bytes_held > _BODIES_HELD * self._max_body_bytes:
                    raise HornwatchError("server_busy", "too many large requests are waiting; try again soon")
                if message.get("more_body"):
                    message = await receive()
                elif self._is_light(body):
                    return self._score(body)
                else:
                    return await asyncio.get_running_loop().run_in_executor(self._threads, self._score, body)
            raise ClientDisconnect
        finally:
            self._bytes_held -= len(body)

    def _too_large(self) -> DataError:
        return DataError(
            "body_too_large", f"the body is over {self._max_body_bytes:,} bytes; send fewer rows at a time"
        )

    def _score(self, body: bytearray) -> _Scored:
        document, answers = parse(body, self._max_rows), self._file.loaded.ready
        is_list = type(document) is list
        scored = answers.many(document) if is_list else [answers.one(document)]
        blamed = Counter(each.attribute for each in scored if type(each) is Alarmed)
        return (
            orjson.dumps(scored if is_list else scored[0]),
            Counter(each[PREDICTION] for each in scored),
            blamed,
        )

    async def _health(self, _: Request) -> Response:
        return _json({"status": "ok", "model_file": self._file.status})

    async def _model(self, _: Request) -> Response:
        return _json(summary(self._file))

    async def _openapi(self, _: Request) -> Response:
        return _json(openapi(self._file.loaded.ready, self._max_rows))

    async def _scrape(self, _: Request) -> Response:
        return Response(generate_latest(self._metrics), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    async def _misdirected(self, _: Request, error: Any) -> Response:
        kind = "not_found" if error.status_code == 404 else "method_not_allowed"
        routes = "use POST /score, or GET /health, /model, /metrics or /openapi.json"
        return self._refuse(HornwatchError(kind, routes), error.headers)

    async def _failed(self, _: Request, __: Exception) -> Response:
        return self._refuse(HornwatchError("internal_error", "the server failed; its log has the cause"))

    def _refuse(self, error: HornwatchError, headers: dict[str, str] | None = None) -> Response:
        self._metrics.refused(error.kind)
        return refusal(error, headers)


def _json(content: object) -> Response:
    return Response(orjson.dumps(content), media_type=JSON)
