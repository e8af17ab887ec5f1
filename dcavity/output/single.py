"""Former names, until their callers have moved."""

from dcavity.output.files import check_destination as check_destination
from dcavity.output.files import save as save_density  # noqa: F401
