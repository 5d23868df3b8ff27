#!/usr/bin/env python3
"""Takes each defence out of a copy of the source, and checks that its tests notice.

    tests/mutants.py [WORD...]

With words, only the defences whose name has one of them are tried.
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import TypedDict

ROOT = Path(__file__).resolve().parent.parent
WORK = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve() / "mutants"


# How far the two checks of the plant go. They stop at the first rule that is broken.
PLANT = {"PLANT_DEPTH": "3", "PLANT_SHARED_DEPTH": "3", "PLANT_TRANSACTIONS": "200000"}


class Mutant(TypedDict, total=False):
    name: str
    file: str
    old: str
    new: str
    test: str
    exhaustive: str
    random: str


def tests_of(mutant: Mutant) -> list[str]:
    """The arguments of `cargo test` for each test that must fail."""
    plant = "--profile checks -p busway-mappers --test plant -- --exact"
    tests = [f"{plant} {check}::{mutant[check]}" for check in ("exhaustive", "random") if check in mutant]
    return tests + ([mutant["test"]] if "test" in mutant else [])


def run(test: str) -> str:
    """Returns "passed", "failed", "no test" or "no build"."""
    done = subprocess.run(
        ["cargo", "test", *test.split()],
        cwd=WORK / "source",
        env={**os.environ, **PLANT, "CARGO_TARGET_DIR": str(WORK / "target")},
        capture_output=True,
        text=True,
        check=False,
    )
    if "test result: FAILED" in done.stdout:
        return "failed"
    if done.returncode != 0:
        return "no build"
    return "passed" if "... ok" in done.stdout else "no test"


def try_mutant(mutant: Mutant) -> str:
    path = WORK / "source" / mutant["file"]
    original = path.read_text()
    # Where rustfmt breaks the lines does not matter.
    pattern = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", mutant["old"])))
    mutated, count = re.subn(pattern, lambda _: mutant["new"], original)
    if count != 1:
        return "stale: its text is not in the file exactly once"
    path.write_text(mutated)
    outcomes = {test: run(test) for test in tests_of(mutant)}
    path.write_text(original)
    misses = [f"`{test}`: {outcome}" for test, outcome in outcomes.items() if outcome != "failed"]
    return "MISSED by " + "; ".join(misses) if misses else "caught"


def main(words: list[str]) -> int:
    mutants = tomllib.loads((ROOT / "tests/mutants.toml").read_text())["mutant"]
    mutants = [mutant for mutant in mutants if not words or any(word in mutant["name"] for word in words)]
    shutil.rmtree(WORK / "source", ignore_errors=True)
    shutil.copytree(ROOT, WORK / "source", ignore=shutil.ignore_patterns("target", ".git"), copy_function=shutil.copy)
    for test in dict.fromkeys(test for mutant in mutants for test in tests_of(mutant)):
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
