"""Former names, until their callers have moved."""

from dcavity.output.files import replacing, save_figure  # noqa: F401
