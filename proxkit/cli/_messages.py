"""Lines for standard error."""

import sys


def say(message: str) -> None:
    line = "".join(character if character.isprintable() else " " for character in message)
    if sys.stderr is not None:  # print would fall back on standard output, among the labels
        print(line.strip(), file=sys.stderr)
