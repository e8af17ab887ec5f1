from dcavity.console import console, progress_bar  # noqa: F401
