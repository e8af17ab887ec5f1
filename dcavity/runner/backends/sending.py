"""Send a user's function to workers.

Modules of the working folder travel by value: a worker may not have them, or may have imported
them before they were edited.
"""

import logging
import os
import pickle
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import cloudpickle

from dcavity.errors import InputError
from dcavity.experiment import Experiment

logger = logging.getLogger("dcavity")


def portable(experiment: Experiment) -> Experiment:
    """The experiment with its functions themselves, not their names, where they can be pickled."""
    if not experiment.functions:
        return experiment
    bound = experiment.with_functions()
    try:
        pack(bound)
    except InputError as error:
        pack(experiment)  # raises too, unless the function was given by name
        names = " and ".join(experiment.functions)
        logger.warning("The workers must import %s themselves: %s", names, error)
        return experiment
    return bound


def pack(thing: object) -> bytes:
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [each for each in _local_modules() if each.__name__ not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(thing)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"your function cannot be sent to workers: {error}") from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _local_modules() -> Iterator[ModuleType]:
    folder = os.path.join(Path.cwd(), "")  # noqa: PTH118
    for name, module in list(sys.modules.items()):
        package = name.partition(".")[0]
        if package in ("dcavity", "__main__") or type(module) is not ModuleType:
            continue
        file, home = vars(module).get("__file__") or "", folder + package
        if module.__name__ == name and (file == f"{home}.py" or file.startswith(home + os.sep)):
            yield module
