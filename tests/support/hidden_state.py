"""A source of several partitions."""

import pickle
from dataclasses import dataclass
from itertools import pairwise


@dataclass(frozen=True)
class Partitioned:
    """Like a cluster's source, it pickles the work and the results."""

    partitions: list

    @classmethod
    def of(cls, episodes, edges):
        return cls([[episodes.part(*pair) for pair in pairwise(part)] for part in edges] + [[]])

    def map(self, summarise):
        sent = pickle.loads(pickle.dumps(summarise))
        return [pickle.loads(pickle.dumps(sent(iter(batches)))) for batches in self.partitions]
