"""An experiment's page."""

from fastapi import APIRouter, Response

from perp_ope.hosting import Digits
from perp_service.context import Current
from perp_service.jobs.rounds import describe
from perp_service.pages.layout import render
from perp_service.routes.experiments import export_log

router = APIRouter(include_in_schema=False)
router.add_api_route("/experiments/{id}/log.csv", export_log)


@router.get("/experiments/{id}")
def show(service: Current, id: str) -> Response:
    from perp_service.pages.charts import chart

    experiment = describe(service.database, id)
    dropped = {name: played.round for played in experiment.history for name in played.eliminated}
    ranked = sorted(
        experiment.estimates,
        key=lambda row: (
            row.policy != experiment.best,
            not row.contender,
            -dropped.get(row.policy, 0),
            -(row.difference or 0.0),
        ),
    )
    shown = tuple(row.policy for row in ranked if row.policy != experiment.reference)
    return render(
        "experiment.html",
        it=experiment,
        ranked=ranked,
        dropped=dropped,
        chart=chart(tuple(experiment.history), shown, experiment.epsilon),
        digits=Digits.showing([experiment.epsilon]),
    )
