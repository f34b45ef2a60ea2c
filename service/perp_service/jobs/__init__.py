"""Slow work: the queue's runner, the processes that it uses, and each kind of job."""
