"""What the demo prints."""

import os
import shlex
import shutil
import sys
from pathlib import Path

from potec_cli.demo.loop import DemoConfig, Round, run_rounds
from potec_cli.demo.workspace import Workspace, free_port
from potec_cli.subprocesses import POTEC

_REQUEST = '{"context": {"country": "country-3", "device": "phone", "last_category": "category-7", "spend": 80}}'


def run_demo(folder: Path | None, config: DemoConfig, seed: int) -> None:
    workspace = Workspace(folder)
    print(
        f"A simulated shop shows each visitor one of {config.products:,} products, and earns 1 for a click.\n"
        f"It has {config.logs:,} decisions logged by its logging policy, a rule that favours best-sellers.\n"
        f"The demo keeps its files and its database in {workspace.folder}\n",
        flush=True,
    )
    rounds = []
    for result in run_rounds(workspace, config, seed):
        rates = f"{result.served_value:.1%}, against the logging policy's {result.logging_value:.1%}"
        print(f"  true click rate {rates}", file=sys.stderr)
        rounds.append(result)
    print(f"\n{_table(rounds)}\n\n{_next_steps(workspace.folder)}")


def _table(rounds: list[Round]) -> str:
    lines = [
        "True reward of a decision, exploration included:\n",
        f"{'round':>7}  {'model':<13}{'trained on':>12}{'potec':>9}{'logging':>9}{'ratio':>8}",
    ]
    for number, result in enumerate(rounds, 1):
        ratio = result.served_value / result.logging_value
        rates = f"{result.served_value:>9.4f}{result.logging_value:>9.4f}{ratio:>8.1f}"
        lines.append(f"{number:>7}  {result.model:<13}{result.rows:>12,}{rates}")
    return "\n".join(lines)


def _next_steps(folder: Path) -> str:
    port = free_port(8000)
    # The user's own settings would point these commands at their database, or have them ask for a key.
    unset = "".join(f"-u {shlex.quote(name)} " for name in sorted(os.environ) if name.upper().startswith("POTEC_"))
    serve = shlex.join([*_potec(), "serve", "--port", str(port)])
    if unset:
        serve = f"env {unset}{serve}"
    return (
        "Serve the last model:\n\n"
        f"    cd {shlex.quote(str(folder))} && {serve}\n\n"
        "Then, from another terminal, ask it for a decision:\n\n"
        f"    curl http://127.0.0.1:{port}/v1/decisions --header 'Content-Type: application/json' \\\n"
        f"      --data '{_REQUEST}'\n\n"
        f"Its dashboard is at http://127.0.0.1:{port}/"
    )


def _potec() -> list[str]:
    """After `make demo` the script is in a virtual environment that is not on PATH."""
    script = shutil.which("potec", path=Path(sys.executable).parent)
    if script is None:
        return list(POTEC)
    return ["potec" if shutil.which("potec") == script else script]
