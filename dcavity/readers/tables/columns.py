"""Which columns hold the two nodes and the weight, and the signs that this guess is wrong."""

import re

import numpy as np

from dcavity.errors import InputError
from dcavity.readers.matrix import option, quote
from dcavity.readers.options import Reading
from dcavity.readers.tables.cells import is_number, ranked
from dcavity.readers.tables.header import (
    GENERIC,
    LIKE_WEIGHT,
    ROW_NUMBER,
    SOURCE,
    TARGET,
    UNNAMED,
    WEIGHT,
    Layout,
    are_a_pair,
    bare_name,
    complex_parts,
    has_known_ends,
    is_no_weight,
    is_time,
    matching,
)

RAGGED = (
    f"If each line lists a node's neighbours, give {option('format', 'adjacency')}, or metis if "
    "the first line counts the nodes and edges."
)


def choose_columns(layout: Layout, reading: Reading) -> list[int]:
    """The positions of the two nodes, and then of any weight, or of its real and imaginary part."""
    weight = None if reading.weight is None or reading.unweighted else reading.weight
    named = [] if weight is None else [_position(layout, weight)]
    if reading.columns is not None:
        chosen = [_position(layout, column) for column in reading.columns] + named
        if not 2 <= len(chosen) <= (3 if named else 4) or len(set(chosen)) < len(chosen):
            raise InputError(
                "columns must name the two nodes and then, if there is one, the weight, or its "
                "real and imaginary parts."
            )
        return chosen[:2] if reading.unweighted else chosen
    filled = [k for k in range(layout.width) if layout.cells(k)]
    found = None
    if layout.names is not None:
        found = _by_name(layout, layout.names, filled, named, settled=reading.weight is not None)
        if found is None and weight is None and (parts := complex_parts(layout.names)):
            others = [k for k in filled if k != parts[1]]
            if found := _by_name(layout, layout.names, others, parts[:1], settled=True):
                return found[:2] if reading.unweighted else found[:2] + parts
    # Names in a comment that settle nothing are no reason to refuse the table.
    if layout.names is None or (found is None and layout.hint):
        found = [k for k in filled if k not in named] + named
    if found is None or len(found) not in (2, 3) or len(set(found)) < len(found):
        raise _which_columns(layout)
    return found[:2] if reading.unweighted else found


def _which_columns(layout: Layout) -> InputError:
    row = layout.sample[0]
    fact = f"{layout.unit} {row.line} has the cells {quote(' | '.join(row.cells))}"
    ask = f"which are the two nodes and the weight with {option('columns')}"
    if layout.names is None and len({len(row.cells) for row in layout.sample}) > 2:
        return InputError(f"{fact}, and others have more or fewer. {RAGGED} If not, say {ask}.")
    if layout.width == 4:
        ask += ", which takes 1,2,3,4 for lines of 'i j re im'"
    return InputError(
        f"{fact}. Say {ask}, or give {option('separator')}. If the table is the whole matrix, give "
        f"{option('format', 'dense')}." + f" {RAGGED}" * (layout.names is None and layout.rises(0))
    )


def _position(layout: Layout, column: str | int) -> int:
    names = [name.casefold() for name in layout.names or []]
    if isinstance(column, str) and column.strip().casefold() in names and not column.isdecimal():
        return names.index(column.strip().casefold())
    if str(column).strip().isdecimal() and 1 <= int(column) <= layout.width:
        return int(column) - 1
    choices = "".join(f"{quote(name)}, " for name in layout.names or [] if name)
    raise InputError(f"there is no column {column!r}: use {choices}1 to {layout.width}.")


def _is_row_number(layout: Layout, names: list[str], column: int) -> bool:
    name = bare_name(names[column])
    if UNNAMED.fullmatch(name) or names[column] == "...1":  # readr's word for no name
        return True
    # In x, y, z and in X1, X2, X3 the first is no more a row number than the second.
    follows = [bare_name(other) for other in names[column + 1 : column + 2]]
    is_series = follows == ["y"] or (name == "x1" and follows == ["x2"])
    is_first = all(_is_row_number(layout, names, k) for k in range(column - 1, column) if k >= 0)
    is_named_so = bool(ROW_NUMBER.fullmatch(name)) and not is_series
    return is_named_so and is_first and len(names) - column > 2 and layout.rises(column)


def _by_name(
    layout: Layout, names: list[str], filled: list[int], weights: list[int], *, settled: bool
) -> list[int] | None:
    """The columns by their names. If the user has `settled` the `weights`, none are sought."""

    def is_numeric(column: int) -> bool:
        cells = layout.cells(column)
        return 2 * sum(bool(re.match(r"\W{0,2}\d", cell)) for cell in cells) >= len(cells)

    weights = weights if settled else matching(WEIGHT, names)
    numbers = [k for k in filled[:3] if _is_row_number(layout, names, k)]
    numbers = numbers if len(filled) - len(numbers) - len(weights) > 1 else []
    filled = [k for k in filled if k not in numbers and not UNNAMED.fullmatch(bare_name(names[k]))]
    sources, targets = matching(SOURCE, names), matching(TARGET, names)
    are_known = len(sources) == len(targets) == 1
    others = [k for k in filled if k not in weights]
    timeless = [k for k in others if not is_time(names[k])]
    nodes = sources + targets if are_known else (timeless if len(timeless) > 1 else others)[:2]
    if len(nodes) < 2 or len(weights) > 1:
        return None
    rest = [k for k in others if k not in nodes]
    if not are_known and rest and GENERIC.fullmatch(bare_name(names[nodes[0]])):
        return None
    rest = [k for k in rest if not is_no_weight(names[k])]
    numeric = [k for k in rest if is_numeric(k)]
    # With one column to spare it is the weight. With more, any two might be the nodes.
    like_nodes = not are_known and any(is_numeric(k) == is_numeric(nodes[1]) for k in rest)
    if like_nodes and (weights or rest != numeric or len(rest) > 1):
        return None
    if weights or settled or not numeric:
        return nodes + weights
    if values := [k for k in numeric if bare_name(names[k]) == "value"]:
        return nodes + values[:1]
    name = bare_name(names[numeric[0]])
    is_familiar = LIKE_WEIGHT.fullmatch(name) and name not in "jvx"
    return nodes + numeric if len(numeric) == 1 and (len(filled) == 3 or is_familiar) else None


# Signs that the chosen columns hold something else

_SAMPLE = 10_000


def doubt_columns(
    layout: Layout, chosen: list[int], values: list[np.ndarray], bipartite: bool
) -> str | None:
    """The likeliest mistake in a guess at the columns, which hold `values`, and its remedy."""
    one, other = (column + 1 for column in chosen[:2])
    names = [layout.names[column] for column in chosen] if layout.names else []
    is_named = any(not name.isdecimal() for name in names)
    are_ends = is_named and (has_known_ends(names) or are_a_pair(*names[:2]))
    if len(chosen) == 2:
        return _doubt_ignored(layout, chosen, are_ends)

    first, third = layout.sample[0], chosen[2] + 1
    example = f"as in {layout.unit} {first.line}, {quote(' '.join(first.cells))}"
    keep = f"{one},{other},{third}"
    is_familiar = is_named and _is_weight(names, chosen)
    is_settled = are_ends or is_familiar or bipartite
    cells = [layout.cells(column) for column in chosen]
    numeric = [all(map(is_number, column)) for column in cells]
    if not is_settled and numeric == [True, False, True] and set(cells[0]) & set(cells[2]):
        return (
            f"column {layout.title(chosen[1])} was taken for nodes, but it holds words, {example}. "
            f"If it links the other two, give {option('columns', f'{one},{third}')}; if not, "
            f"--columns {keep}."
        )
    if not is_settled and (look := _first_holds_no_nodes(layout, chosen, values)):
        return (
            f"column {layout.title(chosen[0])} was taken for nodes, but {look}, {example}. If the "
            f"nodes are in the next two, give {option('columns', f'{other},{third}')}; if not, "
            f"--columns {keep}. For lists of neighbours, give {option('format', 'adjacency')}."
        )
    if is_familiar:
        return None
    if is_named:
        look = "its name does not say so"
    elif layout.hint and is_no_weight(name := layout.hint.cells[chosen[2]]):
        look = f"line {layout.hint.line} seems to call it {quote(name)}"
    elif layout.hint and is_no_weight(name := layout.hint.cells[chosen[0]]):
        look = f"line {layout.hint.line} seems to call column {one} {quote(name)}"
    elif layout.hint is None and (look := _counter_or_clock(values[2])):
        look = f"it looks like {look}"
    else:
        return None
    return (
        f"column {layout.title(chosen[2])} was taken for weights, but {look}, {example}. To ignore "
        f"it, give {option('columns', f'{one},{other}')}; if they are weights, --columns {keep}."
    )


def doubt_square(layout: Layout, chosen: list[int], values: list[np.ndarray]) -> str | None:
    """The doubt about mirroring a list whose two columns of numbers end far apart.

    So do those of a rectangular matrix, but also those of a tree, or of one triangle of a sparse
    network. The limits keep such networks, and chance in short lists, from raising the doubt.
    """
    one, other = values[:2]
    names = [layout.names[k] for k in chosen[:2]] if layout.names else []
    is_network = has_known_ends(names) and bare_name(names[0]) not in ("i", "row", "rowid")
    if is_network or object in (one.dtype, other.dtype) or one.max() == other.max():
        return None
    long, short = (one, other) if one.max() > other.max() else (other, one)
    first, last = int(min(long.min(), short.min())), int(short.max())
    # Nodes in any order would fall into both columns, up to the last few.
    beyond = int(np.count_nonzero(long > last))
    above = int(np.count_nonzero(long < short))
    loops = int(np.count_nonzero(long == short))
    within = len(long) - beyond - loops
    ratio = (int(long.max()) + 1 - first) / (last + 1 - first)
    is_triangle = above in (0, within)
    if beyond >= 12 and ratio >= 1.05 and within < 4 * above < 3 * within:
        is_likely = True
    elif len(values) < 3 or beyond < (2 if loops else 5) or beyond == len(long):
        is_likely = False
    elif loops or not is_triangle:
        is_likely = ratio >= (1.5 if is_triangle else 1.2)
    else:  # A tree has fewer edges than nodes.
        is_likely = ratio >= 2 and len(long) >= len(ranked(np.concatenate([one, other]))[0])
    if not is_likely:
        return None
    return (
        f"column {layout.title(chosen[0])} runs to {one.max()} and column "
        f"{layout.title(chosen[1])} to {other.max()}, but each {layout.unit} was mirrored as an "
        f"edge of one network. If these are the entries of a rectangular matrix, give "
        f"{option('bipartite')}; if not, --no-bipartite (bipartite=False)."
    )


def _is_weight(names: list[str], chosen: list[int]) -> bool:
    one, other, name = map(bare_name, names)
    if name == "x":  # R's word for the entries of a sparse matrix, and for row numbers.
        return (one, other) == ("i", "j") and chosen[2] > chosen[1]
    return bool(WEIGHT.fullmatch(name) or LIKE_WEIGHT.fullmatch(name))


def _doubt_ignored(layout: Layout, chosen: list[int], are_ends: bool) -> str | None:
    """A column that was left out for its name, although the name has another meaning."""
    for column, name in enumerate(layout.names or []):
        if not name and chosen[0] < column < chosen[1] and layout.cells(column):
            return (
                f"column {column + 1} has no name and was ignored, but may hold nodes. Say which "
                f"are the two nodes and, if there is one, the weight with {option('columns')}."
            )
        if column in chosen or not any(map(is_number, layout.cells(column))):
            continue
        if bare_name(name) == "t":
            role = "was ignored as a time, but t may be a hopping amplitude"
        elif not are_ends and bare_name(name).endswith("id"):
            role = "was ignored as an id, but may hold nodes"
        else:
            continue
        return (
            f"column {quote(name)} {role}. Say which are the two nodes and, if there is one, the "
            f"weight with {option('columns')}."
        )
    return None


def _counter_or_clock(column: np.ndarray) -> str | None:
    """What a column of numbers looks like, if not like weights.

    >>> [_counter_or_clock(np.array(x)) for x in ([20, 40, 60], [1999, 2004], [1, 3, 2, 1])]
    ['a counter', 'years', None]
    """
    if np.iscomplexobj(column):
        return None
    sample = column[:: len(column) // _SAMPLE + 1]
    low, high = np.quantile(sample, [0.1, 0.9])
    is_whole = not (sample % 1).any()
    # From 1973 to 2100, in seconds or in their thousandths, millionths or billionths.
    if any(1e8 <= low / unit <= high / unit <= 4.2e9 for unit in (1, 1e3, 1e6, 1e9)):
        return "Unix times"
    if is_whole and 1800 <= low <= high <= 2100:
        return "years"
    if is_whole and 18000101 <= low <= high <= 21001231:
        return "dates"
    if len(column) < 3 or sample.min() < 0:
        return None
    steps = np.diff(sample)
    if is_whole and steps[0] > 0 and (steps == steps[0]).all():
        return "a counter"
    if (steps >= 0).all() and np.count_nonzero(steps) >= 3:
        return "a clock, for it never falls"
    # Edge ids stay distinct and consecutive in any order, and when each edge is listed twice.
    if is_whole and len(column) >= 5 and 2 * (np.ptp(column) + 1) >= len(column):
        distinct = ranked(column.astype(np.int64))[0] if column.max() < 2**53 else column[:0]
        if len(distinct) == np.ptp(column) + 1 and len(distinct) >= 5:
            return "a counter" if len(column) in (len(distinct), 2 * len(distinct)) else None
    return None


def _first_holds_no_nodes(
    layout: Layout, chosen: list[int], values: list[np.ndarray]
) -> str | None:
    """Why the second and third columns seem a better pair of nodes than the first and second."""
    first, second, third = values
    if np.iscomplexobj(third) or (third[:_SAMPLE] % 1).any() or not 0 <= third.min() < 2**53:
        return None
    if first.dtype == object or second.dtype == object:
        words, *numbers = (layout.cells(column) for column in chosen)
        is_apart = not any(map(is_number, words)) and set(numbers[0]) & set(numbers[1])
        return "it holds words, and the next two hold the same numbers" if is_apart else None
    if len(first) < 3 or third.max() >= 2**53:
        return None
    a, b, c = (ranked(column)[0] for column in (first, second, third.astype(np.int64)))
    if len(a) > 1 and _overlap(b, c) > max(2 * _overlap(a, b), 0.25):
        return "the next two share more of their numbers"
    if len(a) == len(first) and np.array_equal(np.sort(np.append(second, third)), a.repeat(2)):
        return "each of its numbers stands twice in the next two"
    look = _counter_or_clock(first)
    if look in ("Unix times", "dates") and _counter_or_clock(second) != look:
        return f"it looks like {look}"
    # A chain lists k and k + 1 for each k, and weights take fewer values than nodes do.
    is_chain = np.count_nonzero(np.abs(second - first) == 1) >= len(first) - 1
    is_varied = len(c) > 2 and 2 * len(c) >= len(b)
    if look == "a counter" and is_varied and not is_chain:
        return "it looks like a counter"
    return None


def _overlap(one: np.ndarray, other: np.ndarray) -> float:
    """The fraction of two sets of numbers that lies in both."""
    both = np.count_nonzero(np.isin(one, other, assume_unique=True))
    return float(both / (len(one) + len(other) - both))
