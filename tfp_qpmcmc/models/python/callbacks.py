"""Getting exceptions out of a TensorFlow graph's Python callback, and Ctrl-C into it."""

import contextlib
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import tensorflow as tf

_POLL_SECONDS = 0.05


class Callbacks:
    """Outside a `session` an exception in a callback becomes one of TensorFlow's, as usual."""

    def __init__(self) -> None:
        self._depth = 0
        self._error: BaseException | None = None
        self._signals: socket.socket | None = None
        self._claimed = False
        self._next_poll = 0.0

    def guarded(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        """`fn`, for `tf.numpy_function`."""

        def callback(*arrays: Any) -> Any:
            try:
                return fn(*arrays)
            except BaseException as error:
                if not self._depth:
                    raise
                # Ctrl-C in a terminal also reaches the workers, whose end may show first.
                self._error = KeyboardInterrupt() if self._claim_ctrl_c() else error
            # This stops the graph like the end of a data set, the one way that logs nothing.
            raise StopIteration

        return callback

    def check_in(self) -> None:
        """Raises KeyboardInterrupt in a callback, if Ctrl-C is waiting for the main thread."""
        if (now := time.monotonic()) > self._next_poll:
            self._next_poll = now + _POLL_SECONDS
            if self._claim_ctrl_c():
                raise KeyboardInterrupt

    def _claim_ctrl_c(self) -> bool:
        """Takes over a waiting Ctrl-C. Raised while TensorFlow builds its error, it is garbled."""
        if self._signals is not None and signal.SIGINT in _drain(self._signals):
            self._claimed = True
        return self._claimed

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        """Raises a callback's own exception in place of TensorFlow's.

        Sessions may nest, and code that is to catch KeyboardInterrupt must surround one.
        """
        self._depth += 1
        try:
            with self._listening():
                yield
        except (tf.errors.OpError, RuntimeError):
            if self._error is None:
                raise
            error, context = self._error, self._error.__context__
            try:
                raise error
            finally:
                error.__context__ = context
        finally:
            self._depth -= 1
            self._error = None

    @contextlib.contextmanager
    def _listening(self) -> Iterator[None]:
        """Python handles signals on the main thread, which sleeps while a graph runs.

        The other threads can learn of one only through the wake-up socket.
        """
        in_main_thread = threading.current_thread() is threading.main_thread()
        if not in_main_thread or signal.getsignal(signal.SIGINT) != signal.default_int_handler:
            yield
            return
        reader, writer = socket.socketpair()

        def handle(*_: Any) -> None:
            _drain(reader)
            claimed, self._claimed = self._claimed, False
            if not claimed:
                raise KeyboardInterrupt

        with reader, writer, contextlib.ExitStack() as undo:
            reader.setblocking(False)
            writer.setblocking(False)
            earlier = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
            undo.callback(signal.set_wakeup_fd, earlier)
            if earlier == -1:
                undo.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, handle))
                undo.callback(setattr, self, "_signals", None)
                self._signals = reader
            else:  # An event loop needs it.
                undo.close()
            yield


def _drain(reader: socket.socket) -> bytes:
    try:
        return reader.recv(4096)
    except OSError:
        return b""
