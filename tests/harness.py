"""Statistical checks. Each fails by chance about once in 100,000 comparisons."""

import functools
import itertools

import numpy as np
import scipy.stats
import tensorflow as tf

from tfp_qpmcmc.core.releasable import releasable

STANDARD_ERRORS = 4.5
FALSE_ALARM = 1e-5
MODES = ["eager", "graph", "xla"]


class WrongDistribution(AssertionError):
    pass


def normal_log_prob(x):
    return -0.5 * tf.reduce_sum(x * x, axis=-1)


def normals(*shape, dtype=np.float32, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(dtype)


def in_mode(mode, fn):
    if mode == "eager":
        return fn
    return tf.function(functools.partial(fn), jit_compile=mode == "xla", autograph=False)


def run(kernel, state, num_steps, mode="xla", seed=0):
    """The last state and results."""

    def chain(state):
        def step(i, state, results):
            return i + 1, *kernel.one_step(state, results, seed=tf.stack([seed, i]))

        start = (tf.constant(0), state, kernel.bootstrap_results(state))
        return tf.while_loop(lambda i, *_: i < num_steps, step, start)[1:]

    state = tf.nest.map_structure(tf.convert_to_tensor, state)
    if mode != "xla":
        return in_mode(mode, chain)(state)
    # Called directly, each of the many chains would keep its compiled code until the tests end.
    compiled = releasable(in_mode(mode, chain).get_concrete_function(state))
    return tf.nest.map_structure(tf.convert_to_tensor, compiled(state), expand_composites=True)


def assert_close(estimate, truth, standard_error):
    gap = np.abs(np.asarray(estimate) - truth)
    if not np.all(gap <= STANDARD_ERRORS * standard_error + 1e-12):
        raise WrongDistribution(f"{estimate} is not {truth} ± {standard_error}")


def assert_mean(replicates, truth):
    """For independent replicates along the first axis."""
    x = np.asarray(replicates, np.float64)
    assert_close(x.mean(axis=0), truth, x.std(axis=0, ddof=1) / np.sqrt(len(x)))


def assert_frequency(events, probability):
    error = np.sqrt(probability * (1 - np.asarray(probability)) / len(events))
    assert_close(np.mean(events, axis=0), probability, error)


def assert_standard_normal(draws):
    """For independent draws along the first axis: each margin, and the squared radius."""
    x = np.asarray(draws, np.float64).reshape(len(draws), -1)
    assert_mean(x, 0)
    assert_mean(x**2, 1)
    p_values = [scipy.stats.kstest(column, "norm").pvalue for column in x.T]
    p_values.append(scipy.stats.kstest((x**2).sum(axis=1), "chi2", (x.shape[1],)).pvalue)
    if min(p_values) < FALSE_ALARM:
        raise WrongDistribution(f"Kolmogorov-Smirnov p-values {p_values}")


def assert_categorical(draws, probabilities):
    """A chi-squared test, with the rare outcomes pooled."""
    counts = np.bincount(draws, minlength=len(probabilities))
    expected = len(draws) * np.asarray(probabilities) / np.sum(probabilities)
    if counts[expected == 0].any():
        raise WrongDistribution("An impossible outcome was drawn")
    cells = np.where(expected < 10, np.argmax(expected), np.arange(len(expected)))
    counts, expected = np.bincount(cells, counts), np.bincount(cells, expected)
    p_value = scipy.stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue
    if p_value < FALSE_ALARM:
        raise WrongDistribution(f"Chi-squared p-value {p_value}")


def assert_exact_draws_stay_exact(kernel, start, num_steps=5, mode="xla"):
    """For standard normal draws. A kernel that never moved would pass, so it must move too."""
    end, _ = run(kernel, start, num_steps, mode)
    assert np.mean(np.asarray(end) != start) > 0.4
    assert_standard_normal(end)


def all_spins(size):
    """Every configuration, in the order of `spin_numbers`."""
    return np.array(list(itertools.product([-1, 1], repeat=size)), np.int8)


def spin_numbers(spins):
    bits = np.asarray(spins).reshape(len(spins), -1) > 0
    return bits @ 2 ** np.arange(bits.shape[1])[::-1]


def assert_moments(draws, mean, sd):
    """For autocorrelated draws [chain, draw, K], with errors from 10 batch means of each chain."""
    batches = np.asarray(draws, np.float64).reshape(len(draws) * 10, -1, draws.shape[-1])
    assert_mean(batches.mean(axis=1), mean)
    assert_mean(((batches - mean) ** 2).mean(axis=1), np.square(sd))
