"""Tokens, foreign sites and limits."""

import bz2
import gzip
import http.client
import io
import json
import lzma
import zipfile
import zlib
from contextlib import closing

import httpx
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from perp_ope import InputError
from perp_service import archives, security
from perp_service.errors import TooLargeError
from perp_service.settings import Settings
from tests.service.platforms import ENDLESS, JSON, POLICIES, Run, as_csv, play, refused, upload
from tests.service.servers import Server

pytestmark = pytest.mark.slow

TOKEN = "the present token"


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    limits = {"body_bytes": 20_000, "upload_bytes": 100_000, "rows": 500, "states": 3}
    limits |= {"policies": 3, "horizon": 4}
    settings = {f"max_{name}": value for name, value in limits.items()}
    folder = tmp_path_factory.mktemp("strict")
    with Server(folder, token=TOKEN, previous_token="the old token", **settings) as server:
        yield server


@pytest.fixture
def stranger(strict):
    with httpx.Client(base_url=strict.url) as client:
        yield client


def test_every_v1_route_needs_the_token(strict, stranger):
    paths = stranger.get("/openapi.json").json()["paths"]
    routes = [(method, path) for path in paths for method in paths[path] if "/v1/" in path]
    assert len(routes) > 15
    for method, path in routes:
        for header in ("", "Bearer", f"Bearer {TOKEN[:-1]}", f"Basic {TOKEN}", b"Bearer \xff"):
            response = stranger.request(method, path, headers={"Authorization": header})
            refused(response, 401)
            assert response.headers["www-authenticate"] == "Bearer"
    for header in (f"bearer {TOKEN}", "Bearer the old token"):
        assert stranger.get("/v1/datasets", headers={"Authorization": header}).is_success
    for path in ("/healthz", "/metrics", "/docs"):
        assert stranger.get(path).is_success
    assert TOKEN not in json.dumps(strict.log())


def test_the_cookie_opens_the_pages_only_and_only_to_their_own_site(strict, stranger):
    assert stranger.get("/").status_code == 401
    assert strict.http.get("/").status_code == 200
    assert stranger.post("/sign-in", data={"token": "wrong"}).status_code == 401
    form = {"token": TOKEN, "next": "//other.example/"}
    refused(stranger.post("/sign-in", data=form, headers={"Origin": "http://other.example"}), 403)
    entered = stranger.post("/sign-in", data=form)
    assert (entered.status_code, entered.headers["location"]) == (303, "/")
    assert "HttpOnly" in entered.headers["set-cookie"]
    assert stranger.get("/").status_code == 200
    refused(stranger.get("/v1/datasets"), 401)
    for foreign in ({"Origin": "http://127.0.0.1:1"}, {"Sec-Fetch-Site": "same-site"}):
        refused(stranger.post("/upload", headers=foreign), 403)

    expiry, _, signature = stranger.cookies[security.COOKIE].partition(".")
    stranger.cookies.clear()
    for cookie in (f"{int(expiry) + 1}.{signature}", security._session(TOKEN, "1"), TOKEN):
        response = stranger.get("/", headers={"Cookie": f"{security.COOKIE}={cookie}"})
        assert response.status_code == 401


def test_without_a_token_foreign_hosts_and_origins_are_refused(server, http):
    for host in ("localhost:1", "[::1]:8000", "127.0.0.1"):
        assert http.get("/v1/datasets", headers={"Host": host}).is_success
    assert http.get("/v1/datasets", headers={"Origin": server.url}).is_success
    for host in ("other.example", "localhost.other.example", "127.0.0.1@other.example"):
        refused(http.get("/v1/datasets", headers={"Host": host}), 403)
    for origin in ("http://other.example", "null", "http://127.0.0.1:1"):
        refused(http.get("/v1/datasets", headers={"Origin": origin}), 403)
        refused(http.post("/v1/datasets", files={"file": b"a"}, headers={"Origin": origin}), 403)


@pytest.mark.parametrize("path", ["/v1/evaluations", "/v1/datasets"])
@pytest.mark.parametrize("chunked", [False, True])
def test_a_large_body_is_refused_before_it_has_all_been_sent(strict, path, chunked):
    with closing(http.client.HTTPConnection("127.0.0.1", strict.port, timeout=30)) as connection:
        connection.putrequest("POST", path)
        connection.putheader("Authorization", f"Bearer {TOKEN}")
        connection.putheader("Content-Type", "multipart/form-data; boundary=b")
        connection.putheader(
            *("Transfer-Encoding", "chunked") if chunked else ("Content-Length", 10**11)
        )
        connection.endheaders()
        if chunked:
            part = b'--b\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n'
            part += b"x" * 110_000
            connection.send(b"%x\r\n%s\r\n" % (len(part), part))
        response = connection.getresponse()
        assert response.status == 413
        assert "PERP_OPE_MAX_" in json.load(response)["detail"]


def test_a_compressed_body_is_held_to_the_same_limit(strict):
    def post(content, encoding="gzip"):
        headers = JSON | {"Content-Encoding": encoding}
        return strict.http.post("/v1/experiments", content=content, headers=headers)

    whole = gzip.compress(json.dumps(ENDLESS).encode())
    assert post(whole).status_code == 201
    refused(post(gzip.compress(b" " * 10**7)), 413)
    refused(post(whole[:-4]), 422)
    refused(post(whole + b"more"), 422)
    text = json.dumps(ENDLESS).encode()
    assert post(gzip.compress(text[:9]) + gzip.compress(text[9:]), "x-gzip").status_code == 201
    refused(post(b"{}"), 422)
    refused(post(whole, "br"), 415)


def test_the_limits_on_tables_are_the_operators(strict):
    extra = {"policy": "fourth", "state": "*", "action": "list"}
    for change in (
        {"states": list("abcd")},
        {"horizon": 5},
        {"policies": [extra | {"policy": name} for name in "abcd"]},
    ):
        assert "limit" in refused(strict.http.post("/v1/experiments", json=ENDLESS | change), 422)
    logs = upload(strict.http, gzip.compress(as_csv(play(None, 251))), "log.csv.gz")
    response = strict.http.post("/v1/evaluations", json={"logs": logs, "policies": POLICIES})
    assert "500" in refused(response, 422)


def swollen(megabytes):
    packer = zlib.compressobj(wbits=31)
    return b"".join(packer.compress(b"0" * 2**20) for _ in range(megabytes)) + packer.flush()


def workbook(change):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["action", "reward"])
    change(book.active)
    book.save(file)
    return file.getvalue()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def sheet_of(cells):
    return zipped({"xl/workbook.xml": "<workbook/>", "xl/worksheets/sheet1.xml": cells})


PACKERS = {
    "bzip2": bz2.compress,
    "xz": lambda text: lzma.compress(text, preset=0),
    "zstd": lambda text: pa.compress(text, "zstd", asbytes=True),
    "zip": lambda text: zipped({"log.csv": text}),
}


def understated():
    """A zip whose directory gives a member's size as one byte."""
    size = 40 * 2**20
    content = sheet_of(b"0" * size)
    return content.replace(size.to_bytes(4, "little"), (1).to_bytes(4, "little"))


def one_long_text_in_every_cell():
    cells = "".join(f'<row><c r="A{row}" t="s"><v>1</v></c></row>' for row in range(1, 40_000))
    texts = f"<sst><si><t>a</t></si><si><t>{'x' * 32_000}</t></si></sst>"
    return zipped({"xl/worksheets/sheet1.xml": cells, "xl/sharedStrings.xml": texts})


def constant_parquet():
    file = io.BytesIO()
    table = pa.table({"action": pa.repeat(pa.scalar(1, pa.int8()), 2**20)})
    with pq.ParquetWriter(file, table.schema) as writer:
        for _ in range(33):
            writer.write_table(table)
    return file.getvalue()


def one_long_text_on_every_row():
    file = io.BytesIO()
    texts = pa.DictionaryArray.from_arrays([0] * 70_000 + [1] * 5000, ["short", "x" * 100_000])
    pq.write_table(pa.table({"action": texts}), file, store_schema=False)
    return file.getvalue()


@pytest.mark.parametrize(
    "make",
    [
        lambda: swollen(40),
        lambda: swollen(1) * 4000,
        lambda: sheet_of(b"0" * 40 * 2**20),
        *(lambda pack=pack: pack(b"0" * 40 * 2**20) for pack in PACKERS.values()),
        understated,
        lambda: workbook(lambda sheet: sheet.cell(1_048_576, 16_384, 1)),
        one_long_text_in_every_cell,
        constant_parquet,
        one_long_text_on_every_row,
    ],
)
def test_files_that_swell_are_refused_as_uploads_and_as_answers(http, make):
    content, run = make(), Run(http)
    before = http.get("/v1/datasets").json()
    assert "PERP_OPE_MAX_" in refused(http.post("/v1/datasets", files={"file": content}), 413)
    assert "PERP_OPE_MAX_" in refused(run.put(run.lease(), content=content), 413)
    assert http.get("/v1/datasets").json() == before


@pytest.mark.parametrize("form", PACKERS)
def test_an_ordinary_log_may_come_in_any_packing(http, form):
    text = as_csv(play(None, 50))
    values = []
    for content in (text, PACKERS[form](text)):
        given = {"logs": upload(http, content, "log"), "policies": POLICIES}
        values.append(http.post("/v1/evaluations", json=given).json()["result"]["policies"])
    assert values[0] == values[1]
    with pytest.raises(InputError, match="damaged"):
        archives.inspect(io.BytesIO(content[:-9]), "a", Settings())


def test_a_zip_that_cannot_be_expanded_piece_by_piece_is_refused():
    with pytest.raises(InputError, match="not deflated"):
        archives.inspect(io.BytesIO(zipped({"a": "b"}, zipfile.ZIP_BZIP2)), "a", Settings())


def test_the_allowance_is_adjustable():
    archives.inspect(io.BytesIO(swollen(40)), "a", Settings(max_compression_ratio=2000))
    with pytest.raises(TooLargeError):
        archives.inspect(io.BytesIO(swollen(2)), "a", Settings(max_expanded_bytes=2**20))


@pytest.mark.parametrize(
    "content",
    [swollen(1)[:-9], gzip.compress(swollen(1)), b"PK\x03\x04 no more", b"PAR1 no more PAR1"],
    ids=["cut gzip", "gzip twice", "zip", "parquet"],
)
def test_damaged_files_are_refused(content):
    with pytest.raises(InputError, match=r"^a\.csv is (damaged|compressed twice)"):
        archives.inspect(io.BytesIO(content), "a.csv", Settings())
