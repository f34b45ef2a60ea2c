import numpy as np

from perp_ope.core.counts import CUT_OFF, ENDED, Counts, Shape
from perp_ope.mdp.fit import fit


def counts(*rows):
    """Rows of step, state, action, next state, reward and count."""
    *codes, reward, count = np.array(rows, dtype=float).T
    return Counts.of_rewards(Shape(2, 2, 3), *(c.astype(int) for c in codes), reward, count)


def first_layer(table, **options):
    layer = fit(table, **options).complete().layers[0]
    return layer.reward.reshape(2, 3), layer.expect(np.eye(2)).reshape(2, 3, 2)


LOG = counts((0, 0, 0, 0, 1, 3), (0, 0, 1, 1, 5, 1), (1, 0, 0, ENDED, 9, 3), (1, 1, 0, ENDED, 0, 1))


def test_an_unlogged_action_gets_the_count_weighted_mean_of_its_state():
    reward, transition = first_layer(LOG)
    assert reward[0].tolist() == [1, 5, 2]
    assert transition[0].tolist() == [[1, 0], [0, 1], [0.75, 0.25]]


def test_the_papers_fill_is_uniform_and_pays_nothing():
    reward, transition = first_layer(LOG, fill="uniform")
    assert reward[0, 2] == 0
    assert transition[0, 2].tolist() == [0.5, 0.5]


def test_the_last_step_gives_a_reward_and_no_transition():
    reward, transition = first_layer(LOG, stationary=True)
    assert reward[0, 0] == 5
    assert transition[0, 0].tolist() == [1, 0]


def test_a_cut_off_row_says_that_the_episode_went_on():
    log = counts((0, 0, 0, ENDED, 0, 2), (0, 0, 0, CUT_OFF, 0, 4), (0, 0, 0, 1, 0, 2))
    assert first_layer(log)[1][0, 0].tolist() == [0, 0.75]


def test_a_cell_seen_only_at_the_last_step_moves_as_its_state_does():
    log = counts((0, 1, 0, 0, 0, 1), (0, 1, 0, 1, 0, 3), (0, 0, 0, 0, 0, 1), (1, 1, 2, ENDED, 7, 3))
    reward, transition = first_layer(log, stationary=True)
    assert (reward[1, 2], transition[1, 2].tolist()) == (7, [0.25, 0.75])


def test_a_fillers_reward_variance_is_its_whole_states():
    (evidence, _) = fit(LOG).evidence
    assert evidence.reward_variance.tolist() == [0, 0, np.var([1, 1, 1, 5]), 0]


def test_without_data_every_start_is_equally_likely():
    assert fit(Counts.empty(Shape(2, 4, 3))).model.start.tolist() == [0.25] * 4
