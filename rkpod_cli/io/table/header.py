"""Tells a table's header from the titles above it and the rows below it."""

from rkpod_cli.io.table.columns import NAME_HEADING, mostly_text
from rkpod_cli.io.table.numbers import is_missing, is_number, is_text
from rkpod_cli.io.table.records import Record


def filled_width(fields: list[str]) -> int:
    """The number of fields, less the empty ones at the end."""
    return next((at for at in range(len(fields), 0, -1) if fields[at - 1].strip()), 0)


def has_numbers(fields: list[str]) -> bool:
    return any(map(is_number, fields[len(fields) > 1 :]))


def in_table(record: Record, width: int, is_first_row: bool) -> bool:
    fields = record.fields
    if is_first_row or record.commented:
        return is_first_row
    if filled_width(fields) <= 1 and (width > 2 or len(fields) > 1):
        return False
    filled = sum(bool(field.strip()) for field in fields)
    return 2 * filled >= width - 1 or (len(fields) >= width and not any(map(is_text, fields[1:])))


def commented_header(comment: Record, width: int) -> Record | None:
    fields = [comment.fields[0].lstrip("# "), *comment.fields[1:]]
    if not fields[0] and len(fields) > width:
        fields.pop(0)
    return Record(comment.line, fields) if 1 < filled_width(fields) == width else None


def is_header(fields: list[str], rows: list[list[str]], full: int) -> bool:
    if not rows:
        return not has_numbers(fields)
    if (
        len(fields) == full - 1
        or not has_numbers(fields)
        and any(map(is_text, fields[len(fields) > 1 :]))
    ):
        return True
    columns = list(zip(*rows, strict=True))
    over_numbers = [
        field for field, column in zip(fields, columns, strict=False) if not mostly_text(column)
    ]
    words = sum(map(is_text, over_numbers))
    if (
        words > 1
        or 2 * words >= len(over_numbers) > 0
        or NAME_HEADING.fullmatch(fields[0].strip())
        and fields[0].strip()
    ):
        return True
    # Numeric IDs as names: whole and all different, which a row of measurements seldom is.
    ids = [field.strip() for field in over_numbers if is_number(field)]
    if not (
        ids and all(map(str.isdecimal, ids)) and len(set(ids)) == len(ids) >= len(over_numbers) - 1
    ):
        return False
    if not fields[0].strip():
        return not any(is_missing(field) for field in columns[0])
    numbers = [int(field) for field in ids]
    if (
        len(numbers) > 2
        and numbers[0] <= 1
        and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    ):
        return True
    alike = sum(
        len(set(row)) == len(row) and not any("." in field or "," in field for field in row[1:])
        for row in rows
    )
    return len(ids) >= 5 and not alike


def describes_columns(fields: list[str], width: int, labels: tuple[str, ...]) -> bool:
    if len(fields) < width or width < 2:
        return False
    return fields[0].strip() in labels or all(map(is_text, fields[1:width]))
