#!/usr/bin/env python3
"""Takes each defence out of a copy of the source, and checks that a test notices.

    tests/mutants.py [WORD...]

With words, only the defences whose name has one of them are tried.
"""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
WORK = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve() / "mutants"


def run(test: str) -> str:
    """Returns "passed", "failed", "no test" or "no build"."""
    done = subprocess.run(
        ["cargo", "test", *test.split()],
        cwd=WORK / "source",
        env={**os.environ, "CARGO_TARGET_DIR": str(WORK / "target")},
        capture_output=True,
        text=True,
        check=False,
    )
    if "test result: FAILED" in done.stdout:
        return "failed"
    if done.returncode != 0:
        return "no build"
    return "passed" if "... ok" in done.stdout else "no test"


def try_mutant(mutant: dict[str, str]) -> str:
    path = WORK / "source" / mutant["file"]
    original = path.read_text()
    if original.count(mutant["old"]) != 1:
        return "stale: its text is not in the file exactly once"
    path.write_text(original.replace(mutant["old"], mutant["new"]))
    outcome = run(mutant["test"])
    path.write_text(original)
    return {"failed": "caught", "passed": "MISSED"}.get(outcome, outcome)


def main(words: list[str]) -> int:
    mutants = tomllib.loads((ROOT / "tests/mutants.toml").read_text())["mutant"]
    mutants = [mutant for mutant in mutants if not words or any(word in mutant["name"] for word in words)]
    shutil.rmtree(WORK / "source", ignore_errors=True)
    shutil.copytree(ROOT, WORK / "source", ignore=shutil.ignore_patterns("target", ".git"), copy_function=shutil.copy)
    for test in dict.fromkeys(mutant["test"] for mutant in mutants):
        if (outcome := run(test)) != "passed":
            print(f"without any change, `cargo test {test}`: {outcome}")
            return 1
    caught = 0
    for mutant in mutants:
        outcome = try_mutant(mutant)
        caught += outcome == "caught"
        print(f"{mutant['name']}: {outcome}", flush=True)
    print(f"{caught} of {len(mutants)} caught")
    return 0 if mutants and caught == len(mutants) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
