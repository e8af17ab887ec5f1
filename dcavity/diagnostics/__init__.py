"""Look at trial samples before a run, for what the cavity method would get wrong in silence."""

from dcavity.diagnostics.doubt import Doubt
from dcavity.diagnostics.survey import check_experiment

__all__ = ["Doubt", "check_experiment"]
