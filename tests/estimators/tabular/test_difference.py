"""The paper's formula, on a model small enough to work by hand."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from perp_ope.core.counts import Shape
from perp_ope.estimators.tabular.difference import difference
from perp_ope.mdp.model import Layer, Model


@pytest.mark.parametrize("discount", [1.0, 0.5])
def test_a_cost_today_and_a_gain_tomorrow(discount):
    """Action 1 forgoes 0.2 and leads to state 1, which pays 1. The reference stays in state 0."""
    moves = csr_array(np.array([[1.0, 0], [0, 1], [0, 1], [0, 1]]))
    layer = Layer(np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1]), np.array([0.2, 0, 1, 1]), moves)
    model = Model(Shape(2, 2, 2), np.array([1.0, 0]), (layer, layer), discount)
    stay = np.array([[1.0], [0], [1], [0]])
    first = np.hstack([stay, 1 - stay, np.full((4, 1), 0.5)])
    found = difference(model, [(first, stay), (stay, stay)], np.array([[1.0, 0], [1, 0]]))
    gain = -0.2 + discount * 0.8
    assert found == pytest.approx([0, gain, gain / 2])
