"""What the tests of the manual and of the tutorials share: a reader's folder, and its warnings."""

import contextlib
import logging
import logging.handlers
import sys
import warnings

import matplotlib.pyplot as plt
import pytest

from dcavity.runner.backends import InProcess, choose_backend


def without_workers(*, client=None, cluster=None, scheduler=None, **where):
    """This process stands in for local workers, batch jobs and a scheduler's address."""
    if client is not None:
        return choose_backend(client=client, **where)
    if cluster is not None:
        assert choose_backend(cluster=cluster, **where).job_script()
    return InProcess()


@contextlib.contextmanager
def working_in(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
        patch.setattr("dcavity.runner.run.choose_backend", without_workers)
        plt.switch_backend("agg")
        try:
            yield patch
        finally:
            plt.close("all")
            for path in folder.glob("*.py"):
                sys.modules.pop(path.stem, None)


@contextlib.contextmanager
def warnings_shown():
    """Yield a list, which on leaving has gained Python's warnings and those of dcavity's log."""
    said, log = [], logging.handlers.BufferingHandler(capacity=sys.maxsize)
    log.setLevel(logging.WARNING)
    log.addFilter(lambda record: not record.getMessage().startswith("Compiling "))  # only a notice
    logging.getLogger("dcavity").addHandler(log)
    try:
        with warnings.catch_warnings(record=True, action="always") as raised:
            warnings.filterwarnings("ignore", "FigureCanvasAgg")  # plt.show() with no screen
            yield said
    finally:
        logging.getLogger("dcavity").removeHandler(log)
    said += [str(each.message) for each in raised] + [each.getMessage() for each in log.buffer]
