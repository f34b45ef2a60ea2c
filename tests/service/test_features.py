"""Features and model policies over HTTP."""

import pytest

import perp_ope
from perp_service import Client, ServiceError
from tests.support.shop import FEATURES, POLICIES, RULES, shop

pytestmark = pytest.mark.slow


def test_columns_and_named_learners_are_served_and_code_is_not(server):
    log = shop(300).assign(pick=POLICIES["model"])
    options = {"reference": "production", "feature": FEATURES, "outcome_model": "ridge"}
    options |= {"policy_column": {"model": "pick"}}
    with Client(server.url) as client:
        served = client.evaluate(log, RULES, **options)
        with pytest.raises(ServiceError, match="outcome_model"):
            client.evaluate(log, RULES, **options | {"outcome_model": "sklearn.svm.SVR"})
        with pytest.raises((ServiceError, ValueError, TypeError)):
            client.evaluate(log, POLICIES, **options)
    assert served == perp_ope.evaluate(log, RULES, **options).to_dict()
