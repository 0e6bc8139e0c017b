"""Building a hierarchical matrix on threads, with a plan and a checkpoint."""

import threading

import numpy as np
import pytest
from kernel_support import NUGGET, covariance, gaussian, matern, single_layer, sphere, uniform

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


class TestResuming:
    points = uniform(3000)

    def interrupted(self, workdir):
        def stop(progress):
            if progress.reads.fraction > 0.4:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            lc.hierarchical(covariance(self.points), workdir=workdir, rng=0, progress=stop)

    def test_the_same_call_reads_only_the_rest(self, tmp_path):
        self.interrupted(tmp_path)
        resumed = lc.hierarchical(covariance(self.points), workdir=tmp_path, rng=0)
        at_once = lc.hierarchical(covariance(self.points), rng=0)
        assert np.array_equal(resumed.toarray(), at_once.toarray())
        assert resumed.reads.fraction < at_once.reads.fraction - 0.3
        assert not any(tmp_path.iterdir())

    def test_one_changed_nugget_is_noticed(self, tmp_path):
        self.interrupted(tmp_path)
        nugget = np.where(np.arange(3000) == 1234, 5, NUGGET)
        with pytest.raises(ValueError, match="a different source"):
            lc.hierarchical(covariance(self.points, nugget=nugget), workdir=tmp_path, rng=0)

    @pytest.mark.parametrize(
        ("kernel", "options", "words"),
        [
            (matern, {"tol": 1e-3}, "tol or accuracy"),
            (matern, {"points": uniform(3000, 1)}, "set of points"),
            (gaussian, {}, "source"),
        ],
    )
    def test_another_call_is_refused(self, tmp_path, kernel, options, words):
        self.interrupted(tmp_path)
        with pytest.raises(ValueError, match=f"a different {words}"):
            lc.hierarchical(covariance(self.points, kernel), workdir=tmp_path, rng=0, **options)


class TestPlans:
    def test_with_no_probe_nothing_is_read(self, tmp_path):
        oracle = covariance(uniform(5000))
        before = oracle.reads
        plan = lc.plan(oracle, kind="hierarchical", workdir=tmp_path)
        assert oracle.reads == before
        read = lc.hierarchical(oracle, rng=0).reads
        assert plan.reads.entries < read.entries < 2 * plan.expected.entries
        assert plan.disk == plan.expected.bytes

    @pytest.mark.parametrize(
        "oracle",
        [
            covariance(uniform(6000)),
            covariance(uniform(6000, dimensions=1)),
            single_layer(sphere(5000)),
            lc.from_kernel(matern, uniform(4000), uniform(6000, 1)),
        ],
        ids=["plane", "line", "surface", "rectangle"],
    )
    def test_a_probe_forecasts_the_form_and_the_reads(self, oracle):
        plan, H = lc.plan(oracle, kind="hierarchical", probe=True), lc.hierarchical(oracle, rng=0)
        assert plan.method == H.method
        assert 0.6 < plan.forecast / H.reads.fraction < 1.5
        assert 0.5 < plan.factor_bytes / H.nbytes < 2.5
        assert plan.probed.entries < 500 * max(H.shape)

    def test_what_the_build_would_refuse_is_refused(self):
        with pytest.raises(lc.BudgetError, match="raise budget="):
            lc.plan(covariance(uniform(3000)), kind="hierarchical", budget="10%")
        with pytest.raises(ValueError, match="would save nothing"):
            lc.plan(covariance(uniform(12_000, dimensions=10) / 4), kind="hierarchical", probe=True)

    @pytest.mark.parametrize(
        "options", [{"kind": "hierarchical", "rank": 3}, {"rank": 3, "accuracy": "solve"}]
    )
    def test_arguments_of_the_other_kinds_are_refused(self, options):
        with pytest.raises(ValueError, match="drop them"):
            lc.plan(np.eye(5), **options)
