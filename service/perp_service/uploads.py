"""Taking in a file, from the API or from the upload page."""

import re
import threading

from starlette.datastructures import UploadFile

from perp_service import archives
from perp_service.context import Service
from perp_service.storage import datasets

_INSPECTING = threading.Semaphore(4)


def store(service: Service, upload: UploadFile, key: str | None = None) -> datasets.DatasetRecord:
    """Check a file and keep it. Its name is only ever a label."""
    base = re.split(r"[/\\]", upload.filename or "")[-1]
    name = "".join(filter(str.isprintable, base)).strip()[-200:] or "upload"
    if archives.is_container(upload.file):
        with _INSPECTING:  # It has a job's time, as the file may be of gigabytes.
            service.processes.call(
                archives.inspect, name, service.settings, file=upload.file, watch=lambda _: None
            )
        upload.file.seek(0, 2)  # The other process has moved it, behind this one's buffer.
    else:
        archives.inspect(upload.file, name, service.settings)
    return datasets.add(service.database, upload.file, name, key)
