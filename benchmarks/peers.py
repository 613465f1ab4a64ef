"""msid beside its peers, in one run.

    python -m benchmarks.peers [PART ...] [--suites FOLDER] [--environment FOLDER]

The parts are dollar_pound, stepper, odes, starts, likelihood and command; by default all run, which
takes about an hour. The first run installs the peers in an environment of their own, where AMICI
needs a C++ compiler. Each contender runs in a fresh process, on one core.

The suites folder holds cops/*.csv, lynx_hare.csv and rates/treasury_10y_daily.csv, which are not
ours to ship; docs/benchmarks.md says where they are from.
"""

import argparse
import compileall
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import suites
from benchmarks.support import heading, row

ROOT = Path(__file__).resolve().parents[1]
PEERS = (
    "amici==1.0.1 antimony fides==0.8.0 lmfit==1.3.4 petab pymle-diffusion==0.0.9 pypesto==0.7.0"
)
ONE_CORE = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")}


class Contest:
    def __init__(self, arguments: Any) -> None:
        self.suites, self.environment = arguments.suites.resolve(), arguments.environment.resolve()
        self.cap, self.peer_starts = arguments.cap, arguments.peer_starts

    @property
    def peer_python(self) -> Path:
        python, marker = self.environment / "bin" / "python", self.environment / "installed"
        if not marker.exists() or marker.read_text() != PEERS:
            subprocess.run([sys.executable, "-m", "venv", self.environment], check=True)
            subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS.split()], check=True)
            marker.write_text(PEERS)
        return python

    def run(self, module: str, tool: str, *arguments: Any) -> dict[str, Any]:
        """A contender's figures, with `total`: the clock time of its whole process."""
        python = self.peer_python if tool in ("lmfit", "pypesto") else Path(sys.executable)
        path = f"{python.parent}{os.pathsep}{os.environ['PATH']}"
        command = [python, "-m", f"benchmarks.{module}", tool, *map(str, arguments)]
        began = time.perf_counter()
        done = subprocess.run(
            command,
            cwd=ROOT,
            env=os.environ | ONE_CORE | {"PATH": path},
            capture_output=True,
            text=True,
        )
        if done.returncode:
            sys.exit(f"{tool} failed on {arguments}:\n{done.stderr[-2000:]}")
        return json.loads(done.stdout.splitlines()[-1]) | {"total": time.perf_counter() - began}

    def dollar_pound(self) -> None:
        heading(
            "Dollar/pound",
            "Tool",
            "Set-up, s",
            "Solve, s",
            "Times msid's",
            "Starts",
            "MB",
            "Relative RMSE",
        )
        for mode, tools in (("search", ["scipy"]), ("single", ["scipy", "ipopt"])):
            ours = self.run("contest_dollar_pound", "msid", mode, self.cap)
            for tool in ["msid", *tools]:
                found = (
                    ours
                    if tool == "msid"
                    else self.run("contest_dollar_pound", tool, mode, self.cap)
                )
                ratio = f"{'over ' * found['capped']}{found['solve'] / ours['solve']:.0f}"
                times = round(found["setup"], 2), found["solve"]
                row(
                    [
                        mode,
                        tool,
                        *times,
                        ratio,
                        found["starts"],
                        found["memory"],
                        f"{found['optimum']:.5f}",
                    ]
                )

    def stepper(self) -> None:
        self._script("stepper")

    def likelihood(self) -> None:
        daily = self.suites / "rates" / "treasury_10y_daily.csv"
        self._script(
            "likelihood", "--peer", self.peer_python, *(["--daily", daily] * daily.exists())
        )

    def _script(self, module: str, *arguments: Any) -> None:
        command = [sys.executable, "-m", f"benchmarks.{module}", *arguments]
        subprocess.run(command, cwd=ROOT, env=os.environ | ONE_CORE, check=True)

    def odes(self) -> None:
        if not (self.suites / "cops").exists():
            print(f"\nThe reference ODE problems are left out: {self.suites} has no cops folder.")
            return
        heading(
            "Problem",
            "Tool",
            "Compile, s",
            "Set-up, ms",
            "Solve, ms",
            "Times msid's",
            "Script, s",
            "MB",
            "Error of the optimum",
        )
        ratios = []
        for name in suites.PUBLISHED[:-1]:
            best = suites.published(self.suites, name).optimum
            tools = ("msid", "pypesto", "lmfit", "scipy")
            rounds = [  # in turns, so that a slow spell of the machine hits all alike
                {
                    (tool, mode): self.run("contest_odes", tool, name, self.suites, mode)
                    for mode in ("best", "once")
                    for tool in tools
                }
                for _ in range(3)
            ]
            for tool in tools:
                found = min((one[tool, "best"] for one in rounds), key=lambda run: run["solve"])
                runs = [one[tool, "once"] for one in rounds]
                if tool == "msid":
                    ours = found
                kept = self.environment / "models" / name / "seconds"
                compiled = float(kept.read_text()) if tool == "pypesto" else ""
                times = (
                    round(1e3 * found["setup"], 1),
                    1e3 * found["solve"],
                    found["solve"] / ours["solve"],
                )
                script, error = min(run["total"] for run in runs), abs(found["optimum"] / best - 1)
                row([name, tool, compiled, *times, script, runs[0]["memory"], f"{error:.0e}"])
            if name in suites.COPS:
                ratios.append(found["solve"] / (ours["setup"] + ours["solve"]))
        mean = math.prod(ratios) ** (1 / len(ratios))
        print(f"\nSciPy over msid on COPS, set-up included: {mean:.1f} (geometric mean).")

    def starts(self) -> None:
        heading("Problem", "Tool", "Starts", "Reach the optimum", "Seconds a start", "MB")
        for name in suites.HARD:
            best = self.run("contest_odes", "msid", name, self.suites, "once")["optimum"]
            for tool in ("msid", "single", "pypesto", "lmfit"):
                count = 100 if tool in ("msid", "single") else self.peer_starts
                found = self.run("contest_odes", tool, name, self.suites, count)
                reached = int(np.sum(np.array(found["found"]) < 1.001 * best))
                label = "msid, nodes=1" if tool == "single" else tool
                row([name, label, count, reached, found["solve"], found["memory"]])

    def command(self) -> None:
        heading("Command, on all cores", "Seconds", "Largest process, MB")
        main = ["-m", "msid", "fit", "dollar_pound", "--out", "results"]
        with tempfile.TemporaryDirectory() as folder:
            cache = {"NUMBA_CACHE_DIR": f"{folder}/cache"}
            for label, words, repeats in (
                ("`import msid`", ["-c", "import msid"], 3),
                ("`msid --help`", ["-m", "msid", "--help"], 3),
                ("`msid fit dollar_pound --out results`, compiling", main, 1),
                ("the same, once compiled", main, 3),
            ):
                runs = [_timed([sys.executable, *words], folder, cache) for _ in range(repeats)]
                row([label, *min(runs)])


def _timed(command: list[str], folder: str, variables: dict[str, str]) -> tuple[float, float]:
    began, silent = time.perf_counter(), subprocess.DEVNULL
    child = subprocess.Popen(
        command, cwd=folder, env=os.environ | variables, stdout=silent, stderr=silent
    )
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, command
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def main() -> None:
    parts = ["dollar_pound", "stepper", "odes", "starts", "likelihood", "command"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--suites", type=Path, default=ROOT.parent / "shared" / "suites")
    parser.add_argument("--environment", type=Path, default=ROOT / ".venv-peers")
    parser.add_argument("--cap", type=float, default=300, help="a peer's seconds on dollar/pound")
    parser.add_argument("--peer-starts", type=int, default=100, help="of the 100 far starts")
    arguments = parser.parse_args()
    if not set(arguments.parts) <= set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    for folder in ("msid", "problems", "benchmarks"):  # as pip has done for the peers
        compileall.compile_dir(ROOT / folder, quiet=1)
    contest = Contest(arguments)
    for part in arguments.parts or parts:
        getattr(contest, part)()


if __name__ == "__main__":
    main()
