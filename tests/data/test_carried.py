"""Further columns come along with the rows, as numbers or as labels."""

import numpy as np
import pandas as pd
import pytest

from perp_ope import InputError
from perp_ope.data.logs.layout import Carried
from perp_ope.data.reader import read_logs


def test_a_column_holds_numbers_unless_any_cell_is_none(small_blocks):
    n = np.arange(300)
    log = pd.DataFrame({"episode": n // 3, "step": n % 3, "action": "a", "reward": n})
    log = log.assign(x=np.where(n % 5, n, np.nan), kind=[*map(str, n[:-1] % 2), "other"])
    carried = [Carried(name, name, "feature", "either", blanks=True) for name in ("x", "kind")]
    with read_logs(log[::-1], carried=carried) as read:
        batches = [batch for part in read.sample.source.map(list) for batch in part]
        assert read.sample.labels == {"kind": ("0", "1", "other")}
    for batch in batches:
        rows = log.loc[batch.reward.astype(int)]
        np.testing.assert_array_equal(batch.columns["x"], rows.x)
        assert [("0", "1", "other")[code] for code in batch.columns["kind"]] == list(rows.kind)
    with (
        pytest.raises(InputError, match="row 300, column 'kind'"),
        read_logs(log, carried=[Carried("k", "kind", "metric", "number")]),
    ):
        pass
