"""Ending a training run when the system asks: with a checkpoint, and never as if finished."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from lightning import Callback, LightningModule, Trainer

from batfit_lab.base.errors import Terminated

CHECK_EVERY = 10  # steps; the ranks have to agree, which costs a message
REQUEUE_WAIT_S = 20.0
REQUEUE = getattr(signal, "SIGUSR2", None)  # submitit's handler for it queues the job again


class StopOnSignal(Callback):
    """Takes over from Lightning's own handler, which exits with 0 and saves nothing."""

    def __init__(self, save: Callable[[Trainer], None]) -> None:
        self.save = save
        self.received: set[int] = set()

    def on_train_start(self, trainer: Trainer, _: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.note)

    def note(self, number: int, _: Any) -> None:
        self.received.add(number)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step % CHECK_EVERY != 1 or trainer.is_last_batch:
            return
        if trainer.strategy.reduce_boolean_decision(bool(self.received), all=False):
            self.save(trainer)
            raise Terminated


@contextmanager
def stopping(callback: StopOnSignal, trainer: Trainer) -> Iterator[None]:
    """Around `fit`: pass signals on to spawned ranks, and let submitit requeue after the save."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def note(number: int, frame: Any) -> None:
        callback.note(number, frame)
        if trainer.strategy.launcher is not None:
            trainer.strategy.launcher.kill(signal.SIGTERM)

    can_requeue = REQUEUE is not None and callable(signal.getsignal(REQUEUE))
    numbers = [signal.SIGTERM, *([REQUEUE] if REQUEUE and can_requeue else [])]
    earlier = {number: signal.signal(number, note) for number in numbers}
    try:
        yield
    except Terminated:
        # Pre-emption sends the second signal; scancel does not, and must not bring the job back.
        deadline = time.monotonic() + REQUEUE_WAIT_S
        while can_requeue and REQUEUE not in callback.received and time.monotonic() < deadline:
            time.sleep(0.1)
        raise
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        if REQUEUE is not None and REQUEUE in callback.received:
            signal.raise_signal(REQUEUE)
