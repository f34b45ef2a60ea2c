"""`perp-ope evaluate`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

import perp_ope
from perp_ope.cli import options
from perp_ope.cli import output as out

Estimator = Literal["difference", "paper", "model", "pdis", "wpdis", "dr"]


def evaluate(
    logs: options.Logs,
    policies: options.Policies,
    reference_logs: Annotated[
        list[str] | None, Option(metavar="FILE", help="A log of the reference policy; repeat it.")
    ] = None,
    reference: Annotated[
        str | None,
        Option(metavar="NAME", help="The reference policy. Default: whatever its log shows."),
    ] = None,
    arm: Annotated[
        str | None,
        Option(metavar="COLUMN=VALUE", help="The rows of LOG that are the reference's log."),
    ] = None,
    episode: options.Episode = None,
    step: options.Step = None,
    state: options.State = None,
    action: options.Action = None,
    reward: options.Reward = None,
    propensity: Annotated[
        str | None,
        Option(metavar="COLUMN", help="The chance of the action taken. Default: propensity."),
    ] = None,
    done: options.Done = None,
    cluster: Annotated[
        str | None, Option(metavar="COLUMN", help="The user or market that episodes share.")
    ] = None,
    bin: options.Bin = None,
    estimator: Annotated[
        Estimator, Option(metavar="NAME", help="difference, paper, model, pdis, wpdis or dr.")
    ] = "difference",
    stationary: options.Stationary = False,
    horizon: options.Horizon = None,
    discount: options.Discount = 1.0,
    confidence: Annotated[
        float, Option(metavar="LEVEL", help="The level of every interval and verdict.")
    ] = 0.95,
    reward_range: options.RewardRange = None,
    return_range: options.ReturnRange = None,
    cross_checks: Annotated[
        bool | None,
        Option(
            "--cross-checks/--no-cross-checks",
            help="Also run importance sampling. Default: if it is cheap, or for a report.",
            show_default=False,
        ),
    ] = None,
    format: Annotated[
        Literal["table", "json", "csv"] | None,
        Option(help="Default: as the name of --output ends, or else table."),
    ] = None,
    output: options.Output = None,
    report: Annotated[
        str | None, Option(metavar="FILE.html", help="Also write the report, as one page.")
    ] = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    sheet: options.Sheet = None,
    engine: options.Engine = "duckdb",
    memory_limit: options.MemoryLimit = None,
    limit: options.Limit = None,
) -> None:
    """Estimate from logs how much more each policy would earn."""
    from perp_ope.report.spreadsheet import render_csv
    from perp_ope.report.terminal import render_table

    out.check_outputs([output, report], [*logs, *(reference_logs or ()), policies])
    out.check_report(report)
    if format is None:
        cure = "Name a .csv, .json or .txt file, or write a page with --report FILE.html."
        out.check_ending(output, ("csv", "json"), cure)
    result = perp_ope.evaluate(
        logs,
        policies,
        reference_logs=reference_logs or None,
        reference=reference,
        arm=arm,
        episode=episode,
        step=step,
        state=state or None,
        action=action,
        reward=reward,
        propensity=propensity,
        done=done,
        cluster=cluster,
        bin=bin or None,
        estimator=estimator,
        stationary=stationary,
        horizon=horizon,
        discount=discount,
        confidence=confidence,
        reward_range=reward_range,
        return_range=return_range,
        cross_checks=True if report and cross_checks is None else cross_checks,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_order=date_order,
        sheet=sheet,
        engine=engine,
        memory_limit=memory_limit,
        limits=options.limits(limit),
        progress=out.interactive(),
    )
    if report:
        out.write(result.to_html(), report)
    out.warn(result.warnings)
    match format or Path(output or "").suffix.lower().lstrip("."):
        case "json":
            out.write_json(result.to_dict(), output)
        case "csv":
            out.write(render_csv(result), output)
        case _:
            out.show(render_table(result, out.width(output), out.has_unicode(output)), output)
