"""The number of nodes in an edge list, in which isolated nodes leave no line."""

import re

import numpy as np

from dcavity.errors import InputError
from dcavity.readers.files import FREE_ROWS, check_shape
from dcavity.readers.matrix import count, option, quote
from dcavity.readers.options import Reading
from dcavity.readers.tables.cells import Row, look_up, whole_number
from dcavity.resources import require_memory

_NUMBER = r"(?<![\w.-])(\d{1,3}(?:,\d{3})+|\d{1,18})(?![\w-]|\.\d| to )"
_NODES = "(?:nodes|vertices|sites)"
_OPENING = r"(?:^|[,;(|]|\d\s)\W*(?:(?:number|num|no|nr|total|n)[\W_]*(?:of)?[\W_]*)?"
_STATED = re.compile(
    rf"(?i){_OPENING}(?:{_NODES}|(?:node|vertex)[ _]?count)\s*[:=]?\s*{_NUMBER}"
    rf"|^\W*{_NUMBER}\s*{_NODES}"
)
_SYMBOL = re.compile(rf"(?i)(?:(?<![\w.])(?:n|size|shape)|\|V\|)\s*[:=][\s(]*{_NUMBER}")
_MENTIONED = re.compile(rf"(?i){_NUMBER}[\s-]*{_NODES}|{_NODES}\s*[:=]\s*{_NUMBER}")


def stated_size(
    remarks: list[tuple[int, str]], labels: np.ndarray, edges: int, reading: Reading
) -> int | None:
    """The number of nodes that a comment or title above the edges states."""
    counts = (edges, edges / 2, 2 * edges)
    doubts = []
    for number, line in remarks:
        numbers = [int(word.replace(",", "")) for word in re.findall(_NUMBER, line)]
        bare = line.lstrip("#% \t").replace(",", " ").replace(";", " ").split()
        if found := _STATED.search(line):
            size, is_certain = _found(found), True
        elif found := _SYMBOL.search(line):
            size = _found(found)
            is_certain = _base(labels, size) is not None
        elif found := _MENTIONED.search(line):
            size = _found(found)
            is_certain = any(other in counts for other in numbers if other != size)
        elif numbers and len(bare) == len(numbers) and _is_size_line(numbers, counts, line):
            size = numbers[0]
            is_certain = _base(labels, size) is not None or size < len(labels)
        else:
            continue
        if is_certain and size >= len(labels):
            check_shape((size, size), edges)
            reading.notes.append(f"line {number} states {count(size, 'node')}")
            return size
        if is_certain or len(labels) < size <= FREE_ROWS:
            doubts.append(
                f"line {number}, {quote(line.strip())}, speaks of {count(size, 'node')}, but the "
                f"edges name {len(labels):,}. Give the true number with {option('size')}."
            )
    reading.doubts += doubts[:1]
    return None


def _found(found: re.Match[str]) -> int:
    return int(found[found.lastindex or 1].replace(",", ""))


def _is_size_line(numbers: list[int], counts: tuple[float, ...], line: str) -> bool:
    """Whether bare numbers read as "nodes", "nodes edges" or "rows columns entries"."""
    if len(numbers) == 1:
        return numbers[0] != counts[0] and line.lstrip()[0] not in "#%"
    return len(numbers) <= 3 and numbers[-1] in counts and numbers[-2] == numbers[0]


def closing_size(values: list[np.ndarray], bipartite: bool) -> tuple[int, int] | None:
    """The size that a last or first line such as `6 6 0` gives, as for MATLAB's spconvert."""
    if len(values) < 3 or values[0].dtype == object or values[1].dtype == object:
        return None
    one, other, weight = values
    for k in (-1, 0):
        is_corner = weight[k] == 0 and (one[k], other[k]) == (one.max(), other.max())
        is_only_zero = is_corner and np.count_nonzero(weight) == len(weight) - 1 > 0
        if is_only_zero and (bipartite or one[k] == other[k]):
            from_zero = int(min(one.min(), other.min()) == 0)
            return int(one[k]) + from_zero, int(other[k]) + from_zero
    return None


def check_size_line(first: Row, values: list[np.ndarray], reading: Reading) -> None:
    """Question a first edge that reads like "nodes edges" or "rows columns entries"."""
    one, other = values[:2]
    rest = len(one) - 1
    if rest < 2 or one.dtype == object or other.dtype == object or one[0] < one[1:].max():
        return
    nodes, second = int(one[0]), int(other[0])
    is_largest = nodes >= other[1:].max()
    loops = int(np.count_nonzero(one[1:] == other[1:]))
    is_two_way = 2 * np.count_nonzero(one[1:] < other[1:]) == rest - loops
    counts = [rest] + [(rest + loops) // 2] * int(is_two_way) + [2 * rest - loops] * (rest >= 8)
    if len(values) == 2:
        is_exact = is_largest and second == rest
        is_possible = is_largest and (second in counts or (second == nodes and not loops))
    else:
        is_exact = is_largest and second == nodes and values[2][0] == rest
        is_possible = second >= other[1:].max() and values[2][0] in counts
        is_possible |= is_largest and second in counts and rest >= 8
    # In a short list that happens by chance.
    if is_exact and rest >= 8 and not reading.bipartite:
        raise InputError(ask_about_size_line(first))
    if is_possible:
        reading.doubts.append(ask_about_size_line(first))


def ask_about_size_line(first: Row) -> str:
    """The question whether a row of whole numbers is an edge or states the size."""
    rows, columns = first.cells[:2]
    size = option("size", whole_number(rows))
    if len(first.cells) == 3 and rows != columns:
        size += f", or for a rectangular matrix --bipartite --size {rows},{columns}"
    return (
        f"line {first.line}, {quote(' '.join(first.cells))}, may give the numbers of nodes and "
        f"edges. If it does, give {option('skip_rows', first.line)} and {size}; if it is an edge, "
        "--no-header (header=False)."
    )


def _base(labels: np.ndarray, size: int) -> int | None:
    """The first of `size` consecutive numbers, 0 or 1, among which all the labels are."""
    if labels.dtype == object or labels[0] < 0:
        return None
    base = int(labels[0] > 0)
    return base if labels[-1] < base + size else None


def add_isolated(
    labels: np.ndarray, index: np.ndarray, size: int | None, reading: Reading
) -> tuple[np.ndarray, np.ndarray]:
    """Labels for `size` nodes, and `index` into them. Without a size, report gaps instead."""
    if size is None:
        _report_gaps(labels, reading)
    if size is None or size == len(labels):
        return labels, index
    if size < len(labels):
        raise InputError(f"{option('size')} is {size:,}, but the edges name {len(labels):,} nodes.")
    require_memory((100 if labels.dtype == object else 32) * size, f"A size of {size:,}")
    missing = size - len(labels)
    reading.notes.append(f"added {count(missing, 'isolated node')}")
    if (base := _base(labels, size)) is not None:
        places = (labels - base).astype(np.int32 if size < 2**31 else np.int64)
        return np.arange(base, base + size), look_up(places, index)
    if labels.dtype != object and labels[-1] < 2**62:
        return np.append(labels, labels[-1] + 1 + np.arange(missing)), index
    return np.array([*labels, *(f"isolated:{k + 1}" for k in range(missing))], object), index


def _report_gaps(labels: np.ndarray, reading: Reading) -> None:
    if (base := _base(labels, FREE_ROWS + 10 * len(labels))) is None:
        return
    span = int(labels[-1]) + 1 - base
    if span == len(labels):
        return
    fact = (
        f"the numbering from {base} to {labels[-1]} has {count(span - len(labels), 'gap')}, which "
        f"add no nodes. If they are isolated nodes, give {option('size', span)}"
    )
    reading.notes.append(fact)
    # Numbers that are scattered more thinly, or run on from a late start, are ids.
    is_dense = len(labels) > span * (0.1 if len(labels) > 20 else 0.5)
    if is_dense and (labels[-1] - labels[0] >= len(labels) or 10 * (labels[0] - 1) <= span):
        reading.doubts.append(
            f"{fact}, or more if the last are isolated too. If not, give --size {len(labels)}."
        )
