"""`perp-ope counts`."""

import perp_ope
from perp_ope.cli import options
from perp_ope.cli import output as out
from perp_ope.errors import Notice


def counts(
    logs: options.Logs,
    output: options.TableOutput,
    episode: options.Episode = None,
    step: options.Step = None,
    state: options.State = None,
    action: options.Action = None,
    reward: options.Reward = None,
    done: options.Done = None,
    bin: options.Bin = None,
    horizon: options.Horizon = None,
    encoding: options.Encoding = None,
    delimiter: options.Delimiter = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    sheet: options.Sheet = None,
    engine: options.Engine = "duckdb",
    memory_limit: options.MemoryLimit = None,
    limit: options.Limit = None,
) -> None:
    """Reduce logs to sums that are accepted wherever a log is."""
    from perp_ope.data.write import write_table

    out.check_outputs([output], logs)
    out.check_table(output)
    table = perp_ope.counts(
        logs,
        episode=episode,
        step=step,
        state=state or None,
        action=action,
        reward=reward,
        done=done,
        bin=bin or None,
        horizon=horizon,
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
    write_table(table, output)
    out.warn(Notice(**warning) for warning in table.attrs["warnings"])
