"""`perp-ope plan`."""

from typing import Annotated

from typer import Argument, Option

import perp_ope
from perp_ope.cli import adaptive, options
from perp_ope.cli import output as out


def plan(
    policies: options.Policies,
    epsilon: adaptive.Epsilon,
    logs: Annotated[
        list[str] | None, Argument(metavar="[LOG]...", help="Pilot logs or counts.")
    ] = None,
    model: Annotated[
        str | None, Option(metavar="FILE", help="A simulated platform, in place of pilot logs.")
    ] = None,
    delta: adaptive.Delta = 0.05,
    reference: options.Reference = None,
    forbidden: adaptive.Forbidden = None,
    stationary: options.Stationary = False,
    discount: options.Discount = 1.0,
    reward_range: options.RewardRange = None,
    return_range: options.ReturnRange = None,
    horizon: options.Horizon = None,
    episode: options.Episode = None,
    step: options.Step = None,
    state: options.State = None,
    action: options.Action = None,
    reward: options.Reward = None,
    done: options.Done = None,
    bin: options.Bin = None,
    format: adaptive.Format = None,
    output: options.Output = None,
    logging_policy: Annotated[
        str | None, Option(metavar="FILE", help="Write the best logging policy, as a policy file.")
    ] = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    sheet: options.Sheet = None,
    memory_limit: options.MemoryLimit = None,
    limit: options.Limit = None,
) -> None:
    """Forecast an experiment's episodes, beside an A/B/n test's."""
    from perp_ope.data.write import write_table

    out.check_outputs([output, logging_policy], [*(logs or ()), model, policies, forbidden])
    out.check_table(logging_policy)
    adaptive.check_output(format, output)
    result = perp_ope.plan(
        logs or None,
        policies,
        model=model,
        epsilon=epsilon,
        delta=delta,
        reference=reference,
        forbidden=forbidden,
        stationary=stationary,
        discount=discount,
        reward_range=reward_range,
        return_range=return_range,
        horizon=horizon,
        episode=episode,
        step=step,
        state=state or None,
        action=action,
        reward=reward,
        done=done,
        bin=bin or None,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_order=date_order,
        sheet=sheet,
        memory_limit=memory_limit,
        limits=options.limits(limit),
        progress=out.interactive(),
    )
    if logging_policy:
        write_table(result.logging_policy, logging_policy)
    adaptive.report(result, format, output)
