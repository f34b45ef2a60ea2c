"""Health and metrics, which need no token."""

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST
from sqlalchemy import select
from starlette.responses import PlainTextResponse

from perp_service import metrics, responses
from perp_service.context import Current
from perp_service.problems import documented
from perp_service.storage.schema import jobs

router = APIRouter(tags=["operations"], responses=documented(403))


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz", responses=documented(503))
def health(service: Current) -> responses.Health:
    """200 while the database answers, and 503 while it does not."""
    with service.database.read() as connection:
        connection.execute(select(jobs.c.id).limit(1))
    return responses.Health()


@router.get("/metrics", response_class=PlainTextResponse)
def read_metrics(service: Current) -> Response:
    """Prometheus metrics."""
    return Response(metrics.exposition(service.database), media_type=CONTENT_TYPE_LATEST)
