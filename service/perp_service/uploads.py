"""Taking in a file, from the API or from the upload page."""

import re

from starlette.datastructures import UploadFile

from perp_service import archives
from perp_service.context import Service
from perp_service.storage import datasets


def store(service: Service, upload: UploadFile, key: str | None = None) -> datasets.DatasetRecord:
    """Check a file and keep it. Its name is only ever a label."""
    base = re.split(r"[/\\]", upload.filename or "")[-1]
    name = "".join(filter(str.isprintable, base)).strip()[-200:] or "upload"
    archives.inspect(upload.file, name, service.settings)
    return datasets.add(service.database, upload.file, name, key)
