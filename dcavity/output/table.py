"""Former names, until their callers have moved."""

from dcavity.output.paper import agreement_table  # noqa: F401
