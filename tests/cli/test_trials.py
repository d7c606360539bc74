"""The pool of processes that runs the trials."""

import os
import signal

import pytest

from onboard.cli.trials import run_trials
from onboard.support.errors import OnboardError


def killed_at_2(seed):
    if seed == 2:
        os.kill(os.getpid(), signal.SIGKILL)
    return seed * seed


def test_a_worker_that_is_killed_ends_the_run_with_what_came_before():
    results = []
    with pytest.raises(OnboardError, match="killed"):
        results.extend(run_trials(killed_at_2, range(4), 1))
    assert results == [0, 1]
