"""The calls that made the stored runs of formats 2 to 8 in `tests/data`, each with 10 draws."""

import numpy as np
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp

import tfp_qpmcmc as qp

tfb, tfd = tfp.bijectors, tfp.distributions


def model():
    """With a simplex and an angle, whose coordinates are no longer those of the stored run."""
    joint = tfd.JointDistributionNamedAutoBatched(
        {
            "angle": tfd.VonMises(1.0, 8.0),
            "shares": tfd.Dirichlet([2.0, 2.0, 2.0]),
            "counts": lambda shares: tfd.Multinomial(6.0, probs=shares),
        }
    )
    return {"target": joint.experimental_pin(counts=[1.0, 2.0, 3.0])}


def simplex_function():
    """Its stored log-targets hold a constant that was wrong."""
    return {
        "target": tfd.Dirichlet([2.0, 3.0, 4.0]).log_prob,
        "initial_state": tf.fill([3], 1 / 3),
        "bijector": tfb.SoftmaxCentered(),
    }


def numpy_box():
    return {
        "target": qp.from_numpy(lambda x: -2 * ((x - 1) ** 2).sum(axis=1), vectorized=True),
        "initial_state": np.zeros(2),
        "bijector": tfb.Sigmoid(np.float64(-5), np.float64(5)),
    }


def pooled():
    """With a prior, an angle whose mode lies across its seam, and blobs."""

    def log_likelihood(angle, height):
        return 4 * np.cos(angle) - (height - 1) ** 2, np.sin(angle)

    prior = {"angle": qp.Periodic(0, 2 * np.pi), "height": scipy.stats.norm(0, 3)}
    return {"target": qp.from_numpy(log_likelihood, vectorized=True), "prior": prior}


def roles():
    """Two exchangeable components, which the compiled kernel draws."""

    def log_likelihood(x):
        return -8 * tf.reduce_sum((tf.sort(x) - [-2.0, 1.0]) ** 2)

    return {"target": log_likelihood, "prior": tfd.Sample(tfd.Normal(0.0, 3.0), 2)}


CALLS = {
    "model-format-2": model,
    "simplex-format-2": simplex_function,
    "numpy-format-2": numpy_box,
    "pooled-format-3": pooled,
    "roles-format-3": roles,
    "pooled-format-4": pooled,
    "pooled-format-5": pooled,
    "roles-format-6": roles,
    "pooled-format-7": pooled,
    "pooled-format-8": pooled,
}


def sample(name, directory, num_results, **more):
    options = {"num_results": num_results, "num_chains": 2, "num_scouts": 24, "seed": 0}
    return qp.sample(**CALLS[name](), **options | more, progress=False, checkpoint_dir=directory)
