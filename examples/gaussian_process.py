"""Gaussian-process regression on 100,000 irregular times, whose covariance would take 80 GB.

It fits the data, and then predicts at 150,000 new times, through a rectangular matrix of 120 GB.

The kernel is that of an Ornstein-Uhlenbeck process. It is chosen because a Kalman filter gives
its exact likelihood, to check against; any other kernel would go through the same calls.
"""

import math

import numpy as np

import lazycur as lc

LENGTH, NOISE = 20.0, 0.3
rng = np.random.default_rng(0)


def kernel(s, t):
    return np.exp(-abs(s[:, None] - t) / LENGTH)


def truth(times):
    return np.sin(times / 3) * np.cos(times / 17)


def kalman_likelihood(times, values):
    order = np.argsort(times)
    mean, variance, total = 0.0, 1.0, 0.0
    decays = np.exp(-np.diff(times[order], prepend=-np.inf) / LENGTH)
    for decay, value in zip(decays.tolist(), values[order].tolist(), strict=True):
        mean, variance = decay * mean, decay**2 * variance + 1 - decay**2
        spread, surprise = variance + NOISE**2, value - mean
        total -= (math.log(2 * math.pi * spread) + surprise**2 / spread) / 2
        mean, variance = mean + variance / spread * surprise, variance * NOISE**2 / spread
    return total


times, new_times = rng.uniform(0, 500, 100_000), np.linspace(0, 500, 150_000)
observed = truth(times) + NOISE * rng.standard_normal(len(times))

covariance = lc.from_kernel(kernel, times, psd=True, nugget=NOISE**2)
H = lc.hierarchical(covariance, accuracy="solve", rng=0)
print(H.summary())

weights = H.solve(observed)
likelihood = -(observed @ weights + H.slogdet().logabsdet + len(times) * math.log(2 * math.pi)) / 2
exact = kalman_likelihood(times, observed)
print(f"The log-likelihood is {likelihood:.6f}, and the Kalman filter's is {exact:.6f}.")

cross = lc.hierarchical(lc.from_kernel(kernel, new_times, times), tol=1e-10, rng=0)
predicted = cross @ weights  # it cancels large weights of both signs, and so needs the small tol
error = np.sqrt(np.mean((predicted - truth(new_times)) ** 2))
print(f"With noise of {NOISE} in the data, predictions at new times are within {error:.3f} (RMS).")

# Each error bar takes a solve, so they are found at some of the new times only.
some = np.arange(0, len(new_times), 5000)
covariances = cross.block(some, slice(None))
deviations = np.sqrt(1 - np.vecdot(covariances, H.solve(covariances.T).T))
print(f"The model's own standard deviation for a prediction is about {np.median(deviations):.3f}.")
