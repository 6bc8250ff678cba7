"""Running a compiled graph so that its memory goes when it does.

XLA keeps all that it compiles for as long as the device lives, which in eager mode is for good:
some 30 MB for each run of `sample`. A session has devices of its own.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

_MAX_COPIED = 2**26  # Bytes of the data that a graph has captured.
# Kernel results may hold composite tensors, such as TFP's running statistics.
_flatten = functools.partial(tf.nest.flatten, expand_composites=True)
_map = functools.partial(tf.nest.map_structure, expand_composites=True)


def releasable(graph: Any, jit_compile: bool = True) -> Callable[..., Any]:
    """Takes over a concrete function of nests of tensors. Its results are then NumPy arrays.

    Args:
      jit_compile: whether XLA takes the whole of it, and not only some of what it calls.
    """
    if not _can_move(graph):
        return lambda *args: _map(np.asarray, graph(*args))

    data = [x.numpy() for x in graph.captured_inputs]
    with tf.Graph().as_default() as own:
        graph.set_external_captures([tf.constant(x) for x in data])
        inputs = _map(
            lambda spec: tf.compat.v1.placeholder(spec.dtype, spec.shape),
            graph.structured_input_signature[0],
        )
        outputs = graph(*inputs)
    session = tf.compat.v1.Session(graph=own, config=_config(jit_compile))
    feeds, fetches = _flatten(inputs), _flatten(outputs)

    def call(*args: Any) -> Any:
        values = session.run(
            fetches, dict(zip(feeds, map(np.asarray, _flatten(args)), strict=True))
        )
        # Naming `graph` also keeps it alive, and with it its Python callbacks.
        return tf.nest.pack_sequence_as(graph.structured_outputs, values, expand_composites=True)

    return call


def _can_move(graph: Any) -> bool:
    """Variables live on the eager devices, and a session would not share a GPU's settings."""
    captured = graph.captured_inputs
    return (
        all(x.device_type == "CPU" for x in tf.config.list_logical_devices())
        and all(x.dtype.is_numeric or x.dtype.is_bool for x in captured)
        and sum(x.shape.num_elements() * x.dtype.size for x in captured) <= _MAX_COPIED
    )


def _config(jit_compile: bool) -> tf.compat.v1.ConfigProto:
    """As in eager mode, where a compiled graph goes to XLA as it is, from the caller's thread."""
    threads = tf.config.threading
    config = tf.compat.v1.ConfigProto(
        inter_op_parallelism_threads=threads.get_inter_op_parallelism_threads(),
        intra_op_parallelism_threads=threads.get_intra_op_parallelism_threads(),
        allow_soft_placement=True,
    )
    if jit_compile:
        config.inter_op_parallelism_threads = -1
        config.graph_options.rewrite_options.disable_meta_optimizer = True
        config.graph_options.optimizer_options.opt_level = tf.compat.v1.OptimizerOptions.L0
    return config
