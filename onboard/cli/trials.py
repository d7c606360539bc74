"""Running one trial for each seed, in a pool of processes and with a progress bar."""

import functools
import gc
import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.synchronize import Lock
from typing import TypeVar

from onboard.cli.terminal import progress_bar, show_notes

T = TypeVar("T")


def run_trials(
    trial: Callable[[int], T], seeds: Sequence[int], jobs: int, share_done: Callable[[], float] | None = None
) -> Iterator[T]:
    """The results in the order of the seeds. With `share_done`, it stops when that reaches 1."""
    gc.freeze()
    workers = multiprocessing.Pool(jobs, _start_worker, (multiprocessing.Lock(),))
    with workers, progress_bar("Driving") as show:
        for count, result in enumerate(workers.imap(trial, seeds), 1):
            yield result
            show(share := share_done() if share_done else count / len(seeds))
            if share >= 1:
                return


def _start_worker(voice: Lock) -> None:
    # Ctrl-C is for the parent alone: inside compiled code it would pass for a crash.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    show_notes(functools.cache(lambda: voice.acquire(block=False)))  # All have the same to say, so the first does.
