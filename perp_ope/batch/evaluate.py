"""`perp_ope.evaluate`."""

import inspect
import os
from collections.abc import Mapping, Sequence
from typing import Any

from perp_ope.batch.assess import assess
from perp_ope.batch.options import Options
from perp_ope.batch.result import Evaluation
from perp_ope.data.logs import ReadOptions, read_logs
from perp_ope.data.rules import compile_rules, read_rules
from perp_ope.data.sources import NamedFile, Source
from perp_ope.limits import Limits

_TABLES = ("logs", "policies", "reference_logs")
_NO_BEARING_ON_THE_RESULT = ("limits", "progress", "memory_limit", "engine")


def evaluate(
    logs: Source,
    policies: Source,
    *,
    reference_logs: Source | None = None,
    reference: str | None = None,
    arm: str | tuple[str, str] | Mapping[str, str] | None = None,
    episode: str | None = None,
    step: str | None = None,
    state: str | Sequence[str] | None = None,
    action: str | None = None,
    reward: str | None = None,
    propensity: str | None = None,
    done: str | None = None,
    cluster: str | None = None,
    bin: Mapping[str, Sequence[float]] | str | Sequence[str] | None = None,
    estimator: str = "difference",
    stationary: bool = False,
    horizon: int | None = None,
    discount: float = 1.0,
    confidence: float = 0.95,
    reward_range: tuple[float, float] | None = None,
    return_range: tuple[float, float] | None = None,
    cross_checks: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    engine: str = "duckdb",
    memory_limit: str | None = None,
    limits: Limits = Limits(),
    progress: bool = False,
) -> Evaluation:
    """Estimate how much more each policy would earn than the reference, and how surely.

    Each table is a path, a list of paths, a pandas or Polars frame, an Arrow table or a list of
    dicts. A log may also be a Spark DataFrame, or counts.

    Args:
        logs: Decisions of a randomised policy, one row each.
        policies: The candidates, as rules.
        reference_logs: Decisions of the reference policy, usually production.
        reference: The reference's name among `policies`. Without it, the reference is whatever
            the reference log did, or failing that `logs`.
        arm: `"COLUMN=VALUE"`, which picks the reference's rows out of `logs`.
        episode, step, state, action, reward, propensity, done, cluster: The columns, where they
            are not named so. `state` may be several. `""` ignores an optional column.
        bin: For each numeric state column, the edges of its bins.
        estimator: `difference`, `paper`, `model`, `pdis`, `wpdis` or `dr`.
        stationary: Whether rewards and transitions are the same at every step.
        horizon: How many steps count. By default, as many as the longest episode has.
        discount: Step h counts `discount ** (h - 1)`.
        confidence: The level of every interval and verdict.
        reward_range: The least and the most that one step can pay. By default, as observed.
        return_range: The least and the most that a whole episode can pay, undiscounted.
        cross_checks: Whether to run importance sampling beside the estimator. By default it runs
            up to 500,000 rows and 10 million rows × policies.
        encoding, delimiter, decimal, date_order, sheet: How files are written, where that
            cannot be told from the files.
        engine: `duckdb`, or `spark` to read files on a cluster.
        memory_limit: Memory for reading, such as `"2GB"`, past which it spills to disk.
        limits: The sizes beyond which input is refused.
        progress: Whether to show a progress bar on standard error.

    Raises:
        InputError: With the file, line, column and cure.
    """
    settings = _settings(locals())
    options = Options(
        estimator=estimator, stationary=stationary, discount=discount, confidence=confidence
    )
    reading = ReadOptions.of(
        episode=episode,
        step=step,
        state=state,
        action=action,
        reward=reward,
        propensity=propensity,
        done=done,
        cluster=cluster,
        bin=bin,
        arm=arm,
        horizon=horizon,
        reward_range=reward_range,
        return_range=return_range,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_order=date_order,
        sheet=sheet,
        engine=engine,
        memory_limit=memory_limit,
        limits=limits,
        progress=progress,
    )
    rules = read_rules(policies, spelling=reading.spelling, limits=limits)
    with read_logs(logs, reference_logs, reading) as read:
        stated = compile_rules(
            rules,
            read.space,
            read.sample.logging.shape.horizon,
            reference=reference,
            first_step=read.first_step,
            occurs=read.sample.pooled.visits > 0,
            limits=limits,
        )
        return assess(read, stated, reading, options, cross_check=cross_checks, settings=settings)


def _settings(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that differ from their defaults, with tables by name."""
    parameters = inspect.signature(evaluate).parameters
    return {
        name: _name(given) if name in _TABLES else given
        for name, given in arguments.items()
        if name not in _NO_BEARING_ON_THE_RESULT and not _is(given, parameters[name].default)
    }


def _is(given: object, default: object) -> bool:
    return type(given) is type(default) and given == default


def _name(table: object) -> str | list[Any]:
    if isinstance(table, NamedFile):
        return table.name
    if isinstance(table, str | os.PathLike):
        return str(table)
    if isinstance(table, list | tuple) and not (table and isinstance(table[0], Mapping)):
        return [_name(part) for part in table]
    return f"<{type(table).__name__}>"
