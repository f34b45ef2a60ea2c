"""A newcomer's mistakes with curl are each answered with the cure."""

import pytest

from tests.service.platforms import SMALL, Run, as_csv, play, refused

pytestmark = pytest.mark.slow

FORM = {"Content-Type": "application/x-www-form-urlencoded"}
ROWS = play(None, 2)


@pytest.mark.parametrize("path", ["/v1/experiment", "/v1/experiments/"])
def test_a_wrong_address_is_never_a_redirect(http, path):
    assert f"Nothing is at {path!r}" in refused(http.post(path, json=SMALL), 404)


@pytest.mark.parametrize(
    ("path", "methods"),
    [("/v1/datasets", "GET, HEAD, POST"), ("/v1/experiments/a/rollouts/b", "PUT, DELETE")],
)
def test_a_wrong_method_is_told_all_the_right_ones(http, path, methods):
    response = http.patch(path)
    assert refused(response, 405) == f"This address takes {methods}, and not PATCH."
    assert response.headers["allow"] == methods


def test_a_monitor_may_use_head(http):
    assert http.head("/healthz").status_code == 200


@pytest.mark.parametrize(
    "sent", [{"content": b"a,b"}, {"files": {"log": b"a,b"}}, {"data": {"file": "log.csv"}}]
)
def test_an_upload_without_its_file(http, sent):
    assert "-F file=@FILE" in refused(http.post("/v1/datasets", **sent), 422)


@pytest.mark.parametrize(
    ("sent", "cure"),
    [
        ({}, "must be JSON"),
        ({"json": {}}, "body.epsilon: Field required"),
        ({"json": SMALL | {"epsilom": 1}}, "body.epsilom: There is no such option"),
        ({"json": SMALL | {"webhook": "x"}}, "body.webhook: Input should be a JSON object"),
    ],
)
def test_a_bad_definition(http, sent, cure):
    assert cure in refused(http.post("/v1/experiments", **sent), 422)


def test_a_bad_answer_leaves_the_lease_for_a_good_one(http):
    run = Run(http, SMALL)
    lease = run.lease()
    unrewarded = [{name: row[name] for name in row if name != "reward"} for row in ROWS]
    for sent, cure in [
        ({"files": {"file": as_csv(ROWS)}}, "--data-binary"),
        ({"content": as_csv(ROWS).replace(b"\r\n", b""), "headers": FORM}, "--data-binary"),
        ({"json": ROWS}, '{"rows": [...]}'),
        ({"json": {"rows": [*ROWS, 1]}}, "body.rows.4: Input should be a JSON object"),
        ({"json": {"rows": ROWS, "more": 1}}, "body.more: There is no such option"),
        ({"json": {"rows": unrewarded}}, "has the columns episode, step, state, action, reward."),
    ]:
        assert cure in refused(run.put(lease, **sent), 422)
    assert run.put(lease, content=as_csv(ROWS), headers=FORM).json()["episodes"] == 2
