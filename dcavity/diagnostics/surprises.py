"""Input that is valid, but seldom what was meant."""

from dcavity.ensembles.surprises import warn_of_surprises

__all__ = ["warn_of_surprises"]
