"""Building a hierarchical matrix on threads and workers, with a plan and a checkpoint."""

import threading

import numpy as np
from kernel_support import NUGGET, matern, uniform

import lazycur as lc


def test_threads_evaluate_boxes_together_and_change_nothing():
    points, meeting, met = uniform(1500), threading.Barrier(2), []

    def kernel(X, Y):
        # The sample of a box is taller than it is wide. Each waits until two have been under way.
        if len(X) > 2 * len(Y) > 60 and not met:
            meeting.wait(timeout=60)
            met.append(True)
        return matern(X, Y)

    alone = lc.hierarchical(lc.from_kernel(matern, points, nugget=NUGGET), rng=0)
    together = lc.hierarchical(lc.from_kernel(kernel, points, nugget=NUGGET, threads=2), rng=0)
    assert met
    assert np.array_equal(together.toarray(), alone.toarray())
    assert together.reads.entries == alone.reads.entries
