"""The peers' way of talking to the tests: a JSON line in, a JSON line out."""

import json
import sys
from collections.abc import Iterator
from typing import Any

# The libraries print warnings, which must not pass for answers.
ANSWERS, sys.stdout = sys.stdout, sys.stderr


def questions() -> Iterator[Any]:
    return (json.loads(line) for line in sys.stdin)


def answer(value: Any) -> None:
    print(json.dumps(value), file=ANSWERS, flush=True)
