"""The web app. Each request works on a snapshot of its own, so reading never waits for one."""

import contextlib
from collections.abc import AsyncIterator
from typing import TYPE_CHECKING, Annotated, Any

from fastapi import FastAPI, HTTPException, Query, Request
from fastapi.responses import JSONResponse

import streamsketch as ss

if TYPE_CHECKING:
    from streamsketch.kafka import Consumer


def create_app(consumer: "Consumer | ss.Follower") -> FastAPI:
    """An app that starts a Kafka consumer or a follower, and stops it with a checkpoint."""

    @contextlib.asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        with consumer:
            yield

    app = FastAPI(title="streamsketch", lifespan=lifespan)

    @app.exception_handler(ss.SketchError)
    def refuse(_: Request, error: ss.SketchError) -> JSONResponse:
        return JSONResponse({"detail": str(error)}, 400)

    def check_running() -> None:
        if not consumer.running:
            raise HTTPException(503, f"Reading has stopped: {consumer.error}")

    def snapshot() -> ss.Sketch:
        check_running()
        sketch = consumer.snapshot()
        if not sketch.n_rows:
            raise HTTPException(503, "No rows have arrived yet.")
        return sketch

    # Not `async`: FastAPI runs these on threads, so a factorisation holds up no other request.
    @app.get("/status")
    def status() -> dict[str, int]:
        check_running()
        if isinstance(consumer, ss.Follower):
            return consumer.counts()
        return consumer.counts() | {"lag": sum(consumer.lag().values())}

    @app.get("/pca")
    def pca(rank: int = 3, scale: bool = False) -> dict[str, Any]:
        sketch = snapshot()
        return _reply(sketch, ss.finalize.pca(sketch, rank, scale=scale))

    @app.get("/cx")
    def cx(count: int = 3, center: bool = False) -> dict[str, Any]:
        sketch = snapshot()
        return _reply(sketch, ss.finalize.cx(sketch, count, center=center))

    @app.get("/regression")
    def regression(
        target: str, feature: Annotated[list[str] | None, Query()] = None, ridge: float = 0.0
    ) -> dict[str, Any]:
        sketch = snapshot()
        return _reply(sketch, ss.finalize.regression(sketch, target, feature, ridge=ridge))

    return app


def _reply(sketch: ss.Sketch, result: Any) -> dict[str, Any]:
    return {"n_rows": sketch.n_rows, **result.to_dict()}
