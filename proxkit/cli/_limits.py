"""How large a file the command reads. Kept apart so that ``--help`` can state it without loading NumPy."""

MAX_BYTES = 500_000_000
MAX_VALUES = 100_000_000
