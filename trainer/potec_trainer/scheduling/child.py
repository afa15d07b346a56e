"""Training in a process of its own, whose crash or memory cannot take the scheduler with it."""

import signal
import subprocess
from collections.abc import Sequence

_GRACE_SECONDS = 20


class TrainerProcess:
    def __init__(self, command: Sequence[str], started: float, after_run: int) -> None:
        """`after_run` is the key of the last run before this one."""
        self.started = started
        self.after_run = after_run
        self._stop_reason: str | None = None
        # Its messages go to our standard error. Its summary is in the database.
        self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
        self.pid = self._process.pid

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    @property
    def succeeded(self) -> bool:
        return self._process.poll() == 0

    def stop(self, reason: str) -> None:
        self._stop_reason = reason
        self._process.terminate()
        try:
            self._process.wait(_GRACE_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def failure_reason(self) -> str:
        """Why a trainer that did not succeed ended."""
        code = self._process.returncode
        if self._stop_reason:
            return self._stop_reason
        if code >= 0:
            return f"The trainer exited with status {code}. The scheduler's log has its message."
        hint = " That often means that memory ran out." if -code == signal.SIGKILL else ""
        return f"The trainer was ended by signal {-code} ({signal.strsignal(-code)}).{hint}"
