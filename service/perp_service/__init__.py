"""The perp-ope REST service. These names are its client, which loads nothing of the server."""

from perp_service.client import Client, Lease, ServiceError
from perp_service.live.client import Live
from perp_service.signatures import verify_webhook
from perp_service.worker import work

__all__ = ["Client", "Lease", "Live", "ServiceError", "verify_webhook", "work"]
