"""`perp-ope simulate`."""

from typing import Annotated

from typer import Option

from perp_ope.cli import options
from perp_ope.cli import output as out
from perp_ope.errors import InputError


def simulate(
    *,
    model: options.Model,
    policies: Annotated[
        str | None, Option(metavar="FILE", help="The rules, unless the policy is uniform.")
    ] = None,
    policy: Annotated[
        str | None,
        Option(metavar="NAME|uniform", help="The policy to play. Without rules: uniform."),
    ] = None,
    reference: options.Reference = None,
    episodes: Annotated[int, Option(metavar="N", help="How many episodes to play.")],
    seed: options.Seed = 0,
    output: options.TableOutput,
    limit: options.Limit = None,
) -> None:
    """Play a policy on a simulated platform, and write its log."""
    from perp_ope.data.model_file import read_model
    from perp_ope.data.simulate import UNIFORM, behaviour, play
    from perp_ope.data.write import write_table

    out.check_outputs([output], [model, policies])
    out.check_table(output)
    if policies and not policy:
        raise InputError(f"{policies} holds policies. Name the one to play with --policy.")
    limits = options.limits(limit)
    platform = read_model(model, limits=limits)
    chances, notices = behaviour(platform, policy or UNIFORM, policies, reference, limits)
    write_table(play(platform, chances, episodes, seed), output)
    out.warn(notices)
