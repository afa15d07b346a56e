"""What the demo prints."""

import os
import shlex
import shutil
import sys
from pathlib import Path

from potec_cli.demo.loop import Plan, Round, play
from potec_cli.demo.workspace import Workspace, free_port
from potec_cli.subprocesses import POTEC

_REQUEST = '{"context": {"browsing": "coffee", "country": "FR", "device": "phone", "age": 34, "member": true}}'


def tell(folder: Path | None, plan: Plan, seed: int) -> None:
    workspace = Workspace(folder)
    print(
        f"A simulated shop shows each visitor one of {plan.products:,} products, and earns 1 for a click.\n"
        f"It has {plan.logs:,} decisions logged by its own rule, which favours best-sellers.\n"
        f"The demo keeps its files and its database in {workspace.folder}\n",
        flush=True,
    )
    rounds = []
    for played in play(workspace, plan, seed):
        print(f"  true click rate {played.served:.1%}, against the logger's {played.logger:.1%}", file=sys.stderr)
        rounds.append(played)
    print(f"\n{_table(rounds)}\n\n{_next_steps(workspace.folder)}")


def _table(rounds: list[Round]) -> str:
    lines = [
        "True reward of a decision, exploration included:\n",
        f"{'round':>7}  {'model':<13}{'trained on':>12}{'potec':>9}{'logger':>9}{'ratio':>8}",
    ]
    for number, played in enumerate(rounds, 1):
        rates = f"{played.served:>9.4f}{played.logger:>9.4f}{played.served / played.logger:>8.1f}"
        lines.append(f"{number:>7}  {played.model:<13}{played.rows:>12,}{rates}")
    return "\n".join(lines)


def _next_steps(folder: Path) -> str:
    port = free_port(8000)
    # The user's own settings would point these commands at their database, or have them ask for a key.
    unset = [word for name in sorted(os.environ) if name.upper().startswith("POTEC_") for word in ("-u", name)]
    serve = shlex.join([*(["env", *unset] if unset else []), *_potec(), "serve", "--port", str(port)])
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
