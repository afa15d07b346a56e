"""How long the commands that do not train take, from start to exit, on a database with next to nothing to do.

python -m benchmarks.starting
"""

import compileall
import statistics
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.commands import imported_shop, potec, workspace
from potec_trainer.simulation.files import write_lines

ROUNDS = 5


def bare_python() -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", "pass"], check=True)
    return time.perf_counter() - started


def main() -> None:
    for source in ("cli", "core", "service", "trainer"):  # as pip does on installing; a clone may have no bytecode
        compileall.compile_dir(Path(__file__).parents[1] / source, quiet=1)
    with workspace(None) as folder:
        database = imported_shop(folder, 50, 500)
        potec(database, "train", promotion="always")
        log = {"context": {"age": 30}, "action": "sku-001000", "reward": 1, "propensity": 0.5}
        logs = write_lines(folder / "logs.jsonl", [log])
        actions = write_lines(folder / "actions.jsonl", [{"action": "sku-001000"}])
        contexts = write_lines(folder / "contexts.jsonl", [{"context": log["context"]}])
        commands = {
            "--help": [],
            "migrate": [],
            "models list": [],
            "models review": [],
            "import actions": [actions],
            "import logs": [logs],
            "export logs": [],
            "predict": [contexts],
        }
        print(f"python -c pass: {statistics.median(bare_python() for _ in range(ROUNDS)):.2f} s")
        for command, arguments in commands.items():
            seconds = statistics.median(potec(database, *command.split(), *arguments).seconds for _ in range(ROUNDS))
            print(f"potec {command}: {seconds:.2f} s", flush=True)


if __name__ == "__main__":
    main()
