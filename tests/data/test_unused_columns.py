"""Unused columns whose names say that they matter."""

import pytest

from tests.support.samples import codes, read

LOG = {"episode": [1, 1], "action": ["a", "b"], "reward": [0, 1]}


@pytest.mark.parametrize("name", ["timestamp", "Event Time", "createdAt", "event_ts", "day", "t"])
def test_the_order_of_the_file_is_not_silently_preferred_to_a_time(name):
    log = LOG | {name: [2, 1]}
    (notice,) = read(log).notices
    assert notice.code == "file_order" and repr(name) in notice.message
    for settled in ({"step": name}, {"step": ""}, {"state": name}):
        assert codes(read(log, **settled)) == []
    assert codes(read(log | {"episode": [1, 2]})) == []
    assert codes(read(log, horizon=1)) == ["horizon_shortened", "file_order"]


@pytest.mark.parametrize("name", ["count", "N", "row_count", "sample_weight"])
def test_rows_that_stand_for_several_are_not_silently_counted_once(name):
    log = LOG | {name: [40, 2]}
    (notice,) = read(log).notices
    assert notice.code == "rows_unweighted" and repr(name) in notice.message
    assert codes(read(log, state=name)) == []


@pytest.mark.parametrize("name", ["discount", "country", "visits", "format", "update", "name"])
def test_other_columns_are_passed_over(name):
    assert codes(read(LOG | {name: [1, 2]})) == []
