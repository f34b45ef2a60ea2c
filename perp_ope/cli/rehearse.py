"""`perp-ope rehearse`."""

from typing import Annotated, Literal

from typer import Option

import perp_ope
from perp_ope.cli import adaptive, options
from perp_ope.cli import output as out


def rehearse(
    model: options.Model,
    policies: options.Policies,
    epsilon: adaptive.Epsilon,
    delta: adaptive.Delta = 0.05,
    mode: Annotated[
        Literal["practical", "paper"], Option(help="paper keeps the constants of the proof.")
    ] = "practical",
    runs: Annotated[int, Option(metavar="N", help="How many experiments to run.")] = 1,
    seed: options.Seed = 0,
    reference: options.Reference = None,
    max_episodes: Annotated[
        int | None, Option(metavar="N", help="End each run here, with its best policy so far.")
    ] = None,
    min_batch: Annotated[
        int | None, Option(metavar="N", help="The fewest episodes in a round.")
    ] = None,
    max_batch: Annotated[
        int | None, Option(metavar="N", help="The most episodes in a round.")
    ] = None,
    forbidden: adaptive.Forbidden = None,
    stationary: options.Stationary = False,
    discount: options.Discount = 1.0,
    reward_range: options.RewardRange = None,
    return_range: options.ReturnRange = None,
    format: adaptive.Format = None,
    output: options.Output = None,
    limit: options.Limit = None,
) -> None:
    """Run adaptive experiments against a simulated platform."""
    out.check_outputs([output], [model, policies, forbidden])
    adaptive.check_output(format, output)
    result = perp_ope.rehearse(
        model,
        policies,
        epsilon=epsilon,
        delta=delta,
        mode=mode,
        runs=runs,
        seed=seed,
        reference=reference,
        max_episodes=max_episodes,
        min_batch=min_batch,
        max_batch=max_batch,
        forbidden=forbidden,
        stationary=stationary,
        discount=discount,
        reward_range=reward_range,
        return_range=return_range,
        limits=options.limits(limit),
        progress=out.interactive(),
    )
    adaptive.report(result, format, output)
