"""Warnings on a result: every code, with its severity. The manual explains each."""

from collections.abc import Callable, Collection, Sized
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

from perp_ope.errors import Speller, as_keyword, spell

T = TypeVar("T")

NAMED = 3
"""How many policies, rules or cells a warning names."""
_SEVERE = """
    not_markov logs_disagree reference_mismatch propensity_mismatch confounded
    estimators_disagree out_of_range
    split_mismatch repeated_units allocation_shifts action_unavailable cost_maximized
    not_levelled actions_persist states_not_recurring feature_is_reward
"""
_MILD = """
    filtered filter_biased rewards_missing fall_back carryover
    lags_chosen burn_in_chosen stream_bias states_unused range_widens
    feature_after_action state_after_action option_unused
    periods_mixed units_differ capped segment_moved segments_skipped ratio_undefined guardrail_close
    blank_pattern cut_off encoding_assumed episode_in_both_arms episodes_span_files
    few_clusters file_order high_risk horizon_assumed horizon_shortened markov_assumed
    not_enough_data one_step policy_mismatch propensities_estimated range_skips_labels
    repeated_episodes reward_range_assumed rows_unweighted same_as_reference same_logs
    shadowed_rule similar_labels steps_as_times steps_lined_up thin_cells uncertain_gaps
    unknown_action unmatched_rule unsupported weights_collapsed
"""
IS_SEVERE = dict.fromkeys(_SEVERE.split(), True) | dict.fromkeys(_MILD.split(), False)
"""Under a severe warning intervals may be wrong, and not merely wide, so nothing is adopted."""


@dataclass(frozen=True)
class Notice:
    """A warning on a result: a stable code, and what it means and what to do, in plain words."""

    code: str
    message: str

    def __post_init__(self) -> None:
        vars(self).update(_template=self.message, message=spell(self.message, as_keyword))


def severe(notice: Notice) -> Notice:
    """A warning that undermines this result, though its code does not always."""
    vars(notice)["_severe"] = True
    return notice


def is_severe(notice: Notice) -> bool:
    """Whether the verdict cannot be trusted under this warning."""
    return "_severe" in vars(notice) or IS_SEVERE.get(notice.code, False)


def respelt(notice: Notice, speller: Speller) -> Notice:
    """The warning, with options named as a front end names them."""
    return _reworded(notice, spell(vars(notice)["_template"], speller))


def extended(notice: Notice, words: str) -> Notice:
    """The warning, with more words at its end."""
    return _reworded(notice, f"{vars(notice)['_template']} {words}")


def _reworded(notice: Notice, message: str) -> Notice:
    again = Notice(notice.code, message)
    return severe(again) if is_severe(notice) else again


def listed(affected: Collection[T], show: Callable[[T], str] = str, between: str = ", ") -> str:
    """The first `NAMED`, and how many more there are."""
    return between.join(map(show, islice(affected, NAMED))) + more(affected)


def more(affected: Sized) -> str:
    """What follows the first `NAMED` of a list."""
    return f", and {len(affected) - NAMED:,} more" if len(affected) > NAMED else ""
