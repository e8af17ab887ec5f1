"""Distributions of weights and on-site energies: a few by name, and all of scipy.stats by a table.

A table is kept as canonical JSON text, so that it can label a dimension. scipy.stats is slow to
import, so that happens only where a table is given.
"""

import json
import math
from collections.abc import Mapping
from functools import cache, partial
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from dcavity.errors import InputError
from dcavity.settings import plain, suggest

_EXAMPLE = '{ distribution = "pareto", b = 1.5 }'
_NAMED = {
    "bimodal": lambda rng, size: 2.0 * rng.integers(2, size=size) - 1,
    "unit": lambda _, size: np.ones(size),
    "gaussian": lambda rng, size: rng.standard_normal(size),
    "uniform": lambda rng, size: rng.random(size) - 0.5,
    "cauchy": lambda rng, size: rng.standard_cauchy(size),
}
_AS_TABLES = {
    "gaussian": '{"distribution": "norm"}',
    "uniform": '{"distribution": "uniform", "loc": -0.5}',
    "cauchy": '{"distribution": "cauchy"}',
}


def draw_values(rng: np.random.Generator, distribution: str, size: int) -> np.ndarray:
    """Independent values from a distribution given by its name or its table's text."""
    if distribution in _NAMED:
        return _NAMED[distribution](rng, size)
    return np.asarray(frozen(distribution).rvs(size=size, random_state=rng), float)


def is_table(distribution: Any) -> bool:
    """Whether a setting is a distribution of scipy.stats, and not one of our names."""
    return not isinstance(distribution, str) or distribution.startswith("{")


def signs(weights: str) -> set[int]:
    """The signs that non-zero weights can have."""
    if not is_table(weights):
        return {1} if weights == "unit" else {-1, 1}
    return {int(np.sign(end)) for end in frozen(weights).support()} - {0}


def continuous(distribution: str) -> Any:
    """The same distribution in scipy.stats if it has a probability density, or else None."""
    text = _AS_TABLES.get(distribution, distribution)
    return frozen(text) if is_table(text) and hasattr(frozen(text).dist, "pdf") else None


def chance_of_zero(weights: str) -> float:
    """The probability that a weight is exactly zero."""
    discrete = is_table(weights) and continuous(weights) is None
    return float(frozen(weights).pmf(0)) if discrete else 0.0


@cache
def frozen(text: str) -> Any:
    """The distribution of scipy.stats that a table names, checked."""
    from scipy import stats

    keywords = json.loads(text)
    name = keywords.pop("distribution")
    kinds = stats.rv_continuous, stats.rv_discrete
    families = {key: value for key, value in vars(stats).items() if isinstance(value, kinds)}
    if name not in families:
        close = suggest("norm" if name.lower() in ("gaussian", "normal") else name, families)
        is_guess = close.startswith("Did you mean")  # the whole list would be too long
        hint = close if is_guess else f"Write a table such as {_EXAMPLE}."
        raise InputError(f"scipy.stats has no distribution {name!r} of one variable. {hint}")
    family = families[name]
    is_continuous = isinstance(family, stats.rv_continuous)
    known = [*_shapes(family), "loc"]
    if is_continuous:
        known.append("scale")
    for key in sorted(keywords.keys() - known):
        raise InputError(f"{name} has no keyword {key!r}. It takes {', '.join(known)}.")
    for key in _shapes(family):
        if key not in keywords:
            raise InputError(f"{name} needs the keyword {key!r}. It takes {', '.join(known)}.")
    given = ", ".join(f"{key} = {value}" for key, value in keywords.items())
    if is_continuous:
        keywords = {key: np.float64(value) for key, value in keywords.items()}
    with np.errstate(all="ignore"):
        try:
            distribution = family(**keywords)
            if np.ndim(distribution.support()[0]):
                raise InputError(f"{name} takes numbers, not {given}. To sweep, list whole tables.")
            if np.isnan(distribution.support()).any():
                raise ValueError
            trial = distribution.rvs(size=8, random_state=np.random.default_rng(0))
        except InputError:
            raise
        except (ValueError, TypeError, ArithmeticError):
            raise InputError(
                f"{name} is not defined for {given}. See help(scipy.stats.{name})."
            ) from None
    if not (abs(trial) < 1e140).all():
        raise InputError(f"{name} with {given} draws values too large to square")
    return distribution


def _shapes(family: Any) -> list[str]:
    return (family.shapes or "").replace(",", " ").split()


def _canonical(names: tuple[str, ...], value: Any) -> str:
    """One of `names`, or the JSON text of a distribution of scipy.stats."""
    if isinstance(value, str) and value in names:
        return value
    table = value
    if isinstance(value, str) and is_table(value):
        table = json.loads(value)
    elif hasattr(value, "dist") and hasattr(value, "kwds"):  # as scipy.stats.pareto(1.5) gives
        positional = zip([*_shapes(value.dist), "loc", "scale"], value.args, strict=False)
        table = {"distribution": value.dist.name, **dict(positional), **value.kwds}
        _require_stock(value.dist)
    if not isinstance(table, Mapping) or not isinstance(table.get("distribution"), str):
        raise ValueError(
            f"= {value!r}: must be {', '.join(map(repr, names))}, or a distribution of "
            f"scipy.stats as in {_EXAMPLE}"
        )
    keywords = {
        str(key): _keyword(key, plain(table[key]))
        for key in sorted(table.keys() - {"distribution"}, key=str)
    }
    text = json.dumps({"distribution": table["distribution"]} | keywords)
    frozen(text)
    return text


def _require_stock(family: Any) -> None:
    """Refuse a distribution that a store could not make again from its name and keywords."""
    from scipy import stats

    if type(getattr(stats, family.name, None)) is not type(family):
        raise InputError(
            f"{type(family).__name__} is not among the named distributions of scipy.stats. "
            "Draw from it in a Custom ensemble."
        )


def _keyword(key: str, value: Any) -> Any:
    """A keyword's value in one spelling, so that 2 and 2.0 give the same random stream."""
    if isinstance(value, list):
        return [_keyword(key, item) for item in value]
    if type(value) not in (int, float) or (type(value) is float and math.isnan(value)):
        raise InputError(f"{key} must be a number, not {value!r}")
    return int(value) if abs(value) < 2**53 and value == int(value) else value


Weights = Annotated[str, BeforeValidator(partial(_canonical, ("bimodal", "gaussian", "unit")))]
Disorder = Annotated[str, BeforeValidator(partial(_canonical, ("uniform", "gaussian", "cauchy")))]
