"""Print the requirements of the package and its tests, each pinned to the lowest version allowed."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]


def pinned(requirements: list[str]) -> Iterator[str]:
    for requirement in requirements:
        if own := re.fullmatch(r"proxkit\[(.*)\]", requirement):
            for extra in own[1].split(","):
                yield from pinned(PROJECT["optional-dependencies"][extra])
        else:
            yield requirement.replace(">=", "==")


if __name__ == "__main__":
    print(*dict.fromkeys(pinned([*PROJECT["dependencies"], "proxkit[test]"])), sep="\n")
