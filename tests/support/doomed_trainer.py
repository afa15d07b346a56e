"""Runs `potec train` again and again, killed one step later each time, until a run gets through.

A step is the start of fitting, or the moment before a commit. Each run is a fork, which spares it importing torch.
Prints the number of runs that were killed.
"""

import itertools
import os
import signal
import sys

from sqlalchemy import Engine, event

import potec_trainer.run
from potec_cli.main import main


def train(steps):
    def step(*_):
        nonlocal steps
        if (steps := steps - 1) < 0:
            os.kill(os.getpid(), signal.SIGKILL)

    with_events = potec_trainer.run.with_events
    potec_trainer.run.with_events = lambda *arguments: step() or with_events(*arguments)
    event.listen(Engine, "commit", step)
    sys.stdout = sys.stderr
    main()


if __name__ == "__main__":
    for steps in itertools.count():
        if not (child := os.fork()):
            train(steps)
            sys.exit()
        if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            print(steps)
            sys.exit(code)
