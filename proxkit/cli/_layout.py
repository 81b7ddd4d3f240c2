"""Where a table's header and data start, among titles and comments."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from proxkit.cli._data import Request, fold, quote
from proxkit.cli._numbers import is_number, is_text, to_number
from proxkit.cli._text import Row


@dataclass
class Layout:
    names: list[str]  # one for each column, empty where it has none
    first_line: int  # of the data
    has_row_names: bool  # as R and pandas write them: a first column that the header does not name


def is_blank(row: Row) -> bool:
    return not any(map(str.strip, row.cells))


def is_comment(row: Row) -> bool:
    return row.cells[0] == "#" or row.cells[0].startswith("# ")


def find_layout(rows: list[Row], request: Request, notes: list[str]) -> Layout:
    """Work out the layout from the first rows that are not blank."""
    body = [row for row in rows if not is_comment(row) and any(map(is_number, row.cells))]
    if not body:
        raise ValueError("it has no rows of numbers")
    body = body[len(body) // 2 :]
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    body = [row for row in body if len(row.cells) == width]
    while not any(cell.strip() for row in rows for cell in row.cells[width - 1 : width]):
        width -= 1  # a separator at the end of each line
    numeric = {j for j in range(width) if 2 * sum(is_number(row.cells[j]) for row in body) >= len(body)}

    def is_data(row: Row) -> bool:
        if is_comment(row):
            return False
        if any(map(str.strip, row.cells[width:])):
            return 2 * sum(map(is_number, row.cells)) > len(row.cells)
        if len(row.cells) < width:
            # A short row of numbers is reported as such, not passed over as a title.
            return 2 * sum(map(is_number, row.cells)) > len(row.cells) or not is_text(row.cells[0])
        if is_text(row.cells[0]) and 2 * sum(bool(cell.strip()) for cell in row.cells) <= width:
            return False  # a title or a note, which a spreadsheet has padded with separators
        cells = [row.cells[j] for j in numeric]
        return sum(map(is_text, cells)) <= sum(map(is_number, cells))

    start = next((index for index, row in enumerate(rows) if is_data(row)), 0)
    if request.header is False:
        return Layout([""] * width, rows[0].line, False)
    asked = {fold(spec) for spec in [request.labels, request.id, *request.ignore, *request.keep] if spec}

    def headers(end: int) -> list[tuple[int, list[str]]]:
        return [(index, names) for index in range(end) if (names := _names(rows[index], width))]

    def merit(index: int, names: list[str]) -> tuple[int, ...]:
        # Rows of group names or of units have fewer different entries than the header.
        return (
            len(asked & set(map(fold, names))),
            not any(map(is_number, names)),
            len(set(names) - {""}),
            index,
        )

    candidates = headers(start)
    if not candidates:
        # Above a narrow table, a title such as "Survey 2024" passes for data. A row of names below it tells.
        clean = (
            index
            for index, row in enumerate(rows)
            if is_data(row) and not any(is_text(cell) for j, cell in enumerate(row.cells) if j in numeric)
        )
        candidates = [header for header in headers(next(clean, 0)) if all(map(is_text, header[1]))]
    if candidates:
        index, names = max(candidates, key=lambda candidate: merit(*candidate))
        start = index + 1
    elif request.header or _is_numbered_header(rows[start], rows[start + 1 :], width, asked):
        index, names = start, _names(rows[start], width) or [""] * width
        start += 1
        if not request.header:
            notes.append(f"line {rows[index].line} is taken for the header; see --no-header")
    else:
        index, names = start, [""] * width
    if start == len(rows):
        raise ValueError("it has a header but no rows")
    if index:
        lines = f"line {rows[0].line}" if index == 1 else f"lines {rows[0].line} to {rows[index - 1].line}"
        notes.append(f"skipped {lines} above the table ({quote(' '.join(rows[0].cells).strip())})")
    return Layout(names, rows[start].line, has_row_names=any(names) and not names[0])


def _names(row: Row, width: int) -> list[str] | None:
    """The row as a header for ``width`` columns, if it can be one."""
    names = [cell.strip() for cell in row.cells]
    if is_comment(row) and not (names[0] == "#" and len(names) == width):
        names = names[1:] if names[0] == "#" else [names[0][2:], *names[1:]]  # as numpy.savetxt writes it
        return names if len(names) == width else None
    while len(names) > width and not names[-1]:
        names.pop()
    if len(names) == width - 1 and width > 2:
        names.insert(0, "")
    return names if len(names) == width and 2 * sum(map(bool, names)) > width - (not names[0]) else None


def _is_numbered_header(row: Row, below: list[Row], width: int, asked: set[str]) -> bool:
    """Whether a row of mostly numbers is a header: years, wavelengths, or pandas' 0, 1, 2."""
    names = _names(row, width)
    below = [other for other in below if len(other.cells) >= width]
    if names is None or not below:
        return False
    for j, name in enumerate(names):
        if is_text(name) and fold(name) in asked and all(other.cells[j].strip() != name for other in below):
            return True
    columns = [j for j, name in enumerate(names) if name.isdecimal() and name.isascii()]
    if len(columns) < 2 or len(columns) < sum(map(is_number, names)):
        return False
    values = [float(names[j]) for j in columns]
    steps = set(np.diff(values))
    counted = values == list(range(len(values))) or (len(values) > 3 and len(steps) == 1 and min(steps) > 0)
    # In a table of whole numbers such a row may well be data.
    whole = all(
        all((to_number(other.cells[j], ".") or 0.0) % 1 == 0 and "," not in other.cells[j] for j in columns)
        for other in below
    )
    return bool(counted) and (not whole or not names[0] or len(values) > 9)
