"""``python -m dcavity`` is the ``dcavity`` command."""

from dcavity.cli.main import main

if __name__ == "__main__":
    main()
