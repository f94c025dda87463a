"""Which of a table's first records is the header, and which columns hold names and annotations."""

import re
from collections import Counter
from dataclasses import dataclass

from rkpod_cli.errors import RkpodError
from rkpod_cli.io.table.numbers import is_missing, is_number, is_text
from rkpod_cli.io.table.records import Record

_NAME_HEADING = re.compile(
    r"|x|unnamed: 0|index|barcodes?|row\.?names?|ids?|names?|symbols?|entrez.*"
    r"|(cell|gene|sample|feature|obs|var|row)s?([-_ .]?(id|name|barcode|symbol)s?)?",
    re.I,
)
_LABEL_HEADING = re.compile(
    r"labels?|clusters?|class|truth|batch|sample|group|donor|cell[-_ .]?type|leiden|louvain|rkpod"
    r"|identity|pseudotime|seurat_clusters|n_?counts?(_rna)?|n_genes|nfeature_rna|total_counts|entrez.*|gene[-_ .]?id",
    re.I,
)
_FEATURE_COUNTS = {"chr", "start", "end", "strand", "length"}


@dataclass(frozen=True)
class Layout:
    width: int  # fields in a row, less any empty ones at its end
    headings: list[str] | None  # one a field
    has_names: bool  # the first field names the row
    annotations: list[int]  # fields that describe the row
    extra_headers: list[Record]  # rows under the header that describe the columns
    body: list[Record]
    notes: list[str]


def find_layout(
    records: list[Record], name: str, labels: tuple[str, ...], transposed: bool
) -> Layout:
    """`labels` are headings that must not be read as values, even where they hold numbers."""
    numeric = [record for record in records if _has_numbers(record.fields)]
    numeric = [record for record in numeric if not record.commented] or numeric
    if not numeric:
        problem = "has no rows of numbers" if records else "is empty"
        raise RkpodError(f"{name} {problem}. Give a table with a row a cell and a column a gene.")
    full = Counter(len(record.fields) for record in reversed(numeric)).most_common(1)[0][0]
    rows = [record for record in numeric if len(record.fields) == full]
    width = max(_filled(record.fields) for record in rows)

    # Titles and comments come first: they are too short to be the header, or marked with #.
    start = next(
        at for at, record in enumerate(records) if _in_table(record, width, record is rows[0])
    )
    first, below = records[start], records[start + 1 :]
    sample = [record.fields[:width] for record in rows if record is not first]
    header = first if _is_header(first.fields, sample, full) else None
    if header is None:
        below, sample = [first, *below], [record.fields[:width] for record in rows]
        if start and (comment := records[start - 1]).commented:
            header = _commented_header(comment, width)
    skipped = [record for record in records[:start] if not record.commented]
    notes = [f"skipped {len(skipped)} title line(s) above the table"] if skipped else []

    headings = None
    if header is not None:
        headings = [field.strip() for field in header.fields]
        if _filled(headings) == width - 1 and len(headings) < full:  # R leaves out the corner
            headings.insert(0, "")
        width = max(width, _filled(headings)) if len(headings) <= full else width
        if _filled(headings) > width or len(headings) < width:
            raise RkpodError(
                f"{name}, line {header.line}: the header has {len(header.fields)} fields and the rows "
                f"have {full}. Quote any name that holds the delimiter."
            )
        headings = headings[:width]
    extra = []
    while headings and below and _describes_columns(below[0].fields, width, labels):
        extra.append(below.pop(0))
    sample = [
        record.fields for record in rows if not any(record is other for other in [header, *extra])
    ]
    if not sample:
        raise RkpodError(f"{name} has a header and no rows of numbers. Check the file.")

    columns = list(zip(*sample, strict=True))[:width]
    has_names = _holds_names(columns, headings[0] if headings else None, labels)
    described = _annotation_headings(headings or [], labels, transposed)
    annotations = [
        at for at in range(has_names, width) if at in described or _mostly_text(columns[at])
    ]
    if header is None:
        notes.append("found no header, so columns are named by position")
    elif not any(map(is_text, header.fields[1:])):
        notes.append(f"read line {header.line} as numeric names")
    return Layout(width, headings, has_names, annotations, extra, below, notes)


def _filled(fields: list[str]) -> int:
    """The number of fields, less the empty ones at the end."""
    return next((at for at in range(len(fields), 0, -1) if fields[at - 1].strip()), 0)


def _has_numbers(fields: list[str]) -> bool:
    return any(map(is_number, fields[len(fields) > 1 :]))


def _in_table(record: Record, width: int, is_first_row: bool) -> bool:
    fields = record.fields
    if is_first_row or record.commented:
        return is_first_row
    if _filled(fields) <= 1 and (width > 2 or len(fields) > 1):
        return False
    filled = sum(bool(field.strip()) for field in fields)
    return 2 * filled >= width - 1 or (len(fields) >= width and not any(map(is_text, fields[1:])))


def _commented_header(comment: Record, width: int) -> Record | None:
    fields = [comment.fields[0].lstrip("# "), *comment.fields[1:]]
    if not fields[0] and len(fields) > width:
        fields.pop(0)
    return Record(comment.line, fields) if 1 < _filled(fields) == width else None


def _is_header(fields: list[str], rows: list[list[str]], full: int) -> bool:
    if not rows:
        return not _has_numbers(fields)
    if (
        len(fields) == full - 1
        or not _has_numbers(fields)
        and any(map(is_text, fields[len(fields) > 1 :]))
    ):
        return True
    columns = list(zip(*rows, strict=True))
    over_numbers = [
        field for field, column in zip(fields, columns, strict=False) if not _mostly_text(column)
    ]
    words = sum(map(is_text, over_numbers))
    if (
        words > 1
        or 2 * words >= len(over_numbers) > 0
        or _NAME_HEADING.fullmatch(fields[0].strip())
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


def _describes_columns(fields: list[str], width: int, labels: tuple[str, ...]) -> bool:
    if len(fields) < width or width < 2:
        return False
    return fields[0].strip() in labels or all(map(is_text, fields[1:width]))


def _mostly_text(column: tuple[str, ...]) -> bool:
    counts = Counter(column)
    words = sum(count for field, count in counts.items() if is_text(field))
    return words > 0 and words > sum(count for field, count in counts.items() if is_number(field))


def _holds_names(
    columns: list[tuple[str, ...]], heading: str | None, labels: tuple[str, ...]
) -> bool:
    first = [field.strip() for field in columns[0]]
    if len(columns) == 1 or heading in labels:
        return False
    if _mostly_text(columns[0]):
        return not (heading and _LABEL_HEADING.fullmatch(heading) and len(set(first)) < len(first))
    unique = len(set(first)) == len(first)
    if heading is not None and heading.lower() != "x" and _NAME_HEADING.fullmatch(heading):
        return True
    if not (unique and len(first) >= 10 and all(map(str.isdecimal, first))):
        return False
    # Whole numbers that never repeat are IDs if they ascend, or if no other column is like that.
    numbers = [int(field) for field in first]
    alike = any(
        len(set(column)) > len(column) // 2 and all(map(str.isdecimal, column))
        for column in columns[1:]
    )
    return numbers == sorted(numbers) or (heading is None and not alike)


def _annotation_headings(
    headings: list[str], labels: tuple[str, ...], transposed: bool
) -> set[int]:
    genomic = transposed or len(_FEATURE_COUNTS & {heading.lower() for heading in headings}) >= 3
    return {
        at
        for at, heading in enumerate(headings)
        if heading in labels
        or _LABEL_HEADING.fullmatch(heading)
        or (genomic and heading.lower() in _FEATURE_COUNTS)
    }
