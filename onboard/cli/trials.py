"""Running one trial for each seed, in a pool of processes and with a progress bar."""

import contextlib
import functools
import gc
import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.pool import IMapIterator
from multiprocessing.process import BaseProcess
from multiprocessing.synchronize import Lock
from typing import TypeVar

from onboard.cli.terminal import progress_bar, show_notes
from onboard.support.errors import OnboardError

T = TypeVar("T")


def run_trials(
    trial: Callable[[int], T], seeds: Sequence[int], jobs: int, share_done: Callable[[], float] | None = None
) -> Iterator[T]:
    """The results in the order of the seeds. With `share_done`, it stops when that reaches 1."""
    gc.freeze()
    others = set(multiprocessing.active_children())
    workers = multiprocessing.Pool(jobs, _start_worker, (multiprocessing.Lock(),))
    with workers, progress_bar("Driving") as show:
        processes, results = set(multiprocessing.active_children()) - others, workers.imap(trial, seeds)
        for count in range(1, len(seeds) + 1):
            yield _next(results, processes)
            show(share := share_done() if share_done else count / len(seeds))
            if share >= 1:
                return


def _next(results: "IMapIterator[T]", processes: set[BaseProcess]) -> T:
    """A pool replaces a worker that has died, and then waits for its trial for ever."""
    while True:
        with contextlib.suppress(multiprocessing.TimeoutError):
            return results.next(timeout=0.5)
        if not all(process.is_alive() for process in processes):
            raise OnboardError("a trial's process was killed. If memory ran out, give fewer --jobs or a shorter drive.")


def _start_worker(voice: Lock) -> None:
    # Ctrl-C is for the parent alone: inside compiled code it would pass for a crash.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    show_notes(functools.cache(lambda: voice.acquire(block=False)))  # All have the same to say, so the first does.
