"""Calls of a function share tasks if they are quick, and not if they are slow."""

from concurrent.futures import Future

import numpy as np
import pytest

import lazycur as lc
from lazycur._oracle.evaluation.bundles import Bundles
from lazycur._oracle.jobs import Job
from lazycur._oracle.session import Session, View


class Client:
    """Runs each task at once, and says that each of its calls took a given time."""

    def __init__(self, seconds):
        self.seconds, self.sizes = seconds, []

    def nthreads(self):
        return {"first": 1, "second": 1}

    def submit(self, work, source, pure):
        outcomes, _ = work(source)
        self.sizes.append(len(outcomes))
        future = Future()
        future.set_result((outcomes, self.seconds * len(outcomes)))
        return future


@pytest.mark.parametrize(("seconds", "most_tasks", "least_tasks"), [(1e-4, 40, 2), (1, 400, 400)])
def test_calls_are_bundled_by_their_time(seconds, most_tasks, least_tasks):
    oracle, client = lc.from_function(lambda i, j: 1.0 * i + j, (400, 5)), Client(seconds)
    source = oracle._source
    session = Session(source, oracle._ledger, 1 << 30, executor=Bundles(client, source))
    jobs = (Job(slice(row, row + 1), slice(0, 5)) for row in range(400))
    rows = [block for _, (block,) in session.run(jobs, View())]
    assert np.array_equal(np.vstack(rows), np.add.outer(range(400), range(5)))
    assert least_tasks <= len(client.sizes) <= most_tasks
