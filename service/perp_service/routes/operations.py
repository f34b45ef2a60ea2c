"""Health and metrics, which need no token."""

from fastapi import APIRouter, Request, Response
from starlette.responses import PlainTextResponse

from perp_service import metrics, responses
from perp_service.context import Current
from perp_service.problems import documented

router = APIRouter(tags=["operations"], responses=documented(403))


@router.get("/healthz", responses=documented(503))
def health(service: Current) -> responses.Health:
    """200 while the database answers and the disk has room, and otherwise 503."""
    service.check()
    return responses.Health()


@router.get("/metrics", response_class=PlainTextResponse)
def read_metrics(service: Current, request: Request) -> Response:
    """Prometheus metrics."""
    accepted = request.headers.get("accept", "")
    content, kind = metrics.exposition(service.database, accepted)
    return Response(content, media_type=kind)
