"""Former names, until their callers have moved."""

from dcavity.output.files import save


def save_limit(_, result, path):  # type: ignore
    save(result, path)
