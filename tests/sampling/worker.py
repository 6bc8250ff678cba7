"""One process of a run that the tests kill. Arguments: directory, draws, and worker ports."""

import json
import os
import sys

import numpy as np
import tensorflow as tf

import tfp_qpmcmc as qp


def log_prob(x):
    return -0.5 * tf.reduce_sum(tf.square((x - 1) / [1.0, 3.0]))


def sample(directory, num_results, **arguments):
    defaults = {"num_warmup": 300, "num_proposals": 15, "seed": 0, "progress": False}
    return qp.sample(
        log_prob,
        tf.zeros(2),
        num_results=num_results,
        checkpoint_dir=directory,
        **{**defaults, **arguments},
    )


if __name__ == "__main__":
    directory, num_results, index, *ports = sys.argv[1:]
    cluster = {"worker": [f"127.0.0.1:{port}" for port in ports]}
    os.environ["TF_CONFIG"] = json.dumps(
        {"cluster": cluster, "task": {"type": "worker", "index": int(index)}}
    )
    strategy = tf.distribute.MultiWorkerMirroredStrategy(
        communication_options=tf.distribute.experimental.CommunicationOptions(timeout_seconds=60)
    )
    run = sample(directory, int(num_results), strategy=strategy)
    if sys.platform == "linux":  # The timeout must not leave threads behind at every step.
        assert len(os.listdir("/proc/self/task")) < 3000
    np.save(f"{directory}/result-{index}.npy", run.draws)
