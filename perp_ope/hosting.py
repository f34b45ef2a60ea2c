"""What a service needs beyond `perp_ope`, `perp_ope.options` and `perp_ope.report.pages`.

It is kept in step with `perp_service`, and is not part of the public interface.
"""

from perp_ope.adaptive.answer import Answer, AnswerReader
from perp_ope.adaptive.experiment import Experiment
from perp_ope.adaptive.packing import pack, unpack
from perp_ope.core.labels import RESERVED, Space
from perp_ope.data.sources import NamedFile, peek_columns
from perp_ope.data.tables import packed
from perp_ope.data.tables.table import heading
from perp_ope.data.write import counts_frame, log_frame
from perp_ope.errors import spelt
from perp_ope.policies.rules import read_rules
from perp_ope.report.text import Digits
from perp_ope.results.outcome import Status

__all__ = [
    "RESERVED", "Answer", "AnswerReader", "Digits", "HostedExperiment", "NamedFile", "Space",
    "Status", "counts_frame", "heading", "log_frame", "pack", "packed", "peek_columns",
    "read_rules", "spelt", "unpack",
]  # fmt: skip


class HostedExperiment(Experiment):
    """An `Experiment` whose answers are checked elsewhere, and may come late."""

    @property
    def reader(self) -> AnswerReader:
        """What checks an answer without the experiment itself. It never changes."""
        return self._reader

    def tell_late(self, request_id: str, answer: Answer) -> None:
        """Take more episodes of a request that has been answered, whatever the status.

        They count at once, and a strategy that `takes_late` learns from them with the next batch.
        """
        number = min(int(request_id.partition("-")[0]), len(self._entries) - 1)
        discount = self._setup.problem.discount
        self._entries[number] = self._entries[number].adding(answer.counts, discount)
        self._monitor = self._monitor.with_history(answer)
        if self._strategy.takes_late and self._status == "running":
            self._late += answer.counts
