"""The command line, but rank 1 is killed in the middle of its tenth gradient step."""

import itertools
import os
import signal

from potec_cli.main import main
from potec_trainer.nn.optimiser import LazyAdamW

steps, step = itertools.count(1), LazyAdamW.step


def fatal_step(self, rate):
    if os.environ["RANK"] == "1" and next(steps) == 10:
        os.kill(os.getpid(), signal.SIGKILL)
    step(self, rate)


LazyAdamW.step = fatal_step
main()
