"""All that touches numba and llvmlite. Kernels elsewhere are plain Python, decorated from here.

`compiled` has the decorators. `lanes`, `rows`, `arithmetic` and `pointers` add types through
numba's extension interface. `cache` and `linking` use its private names, and only ever save time:
if they fail, kernels compile without them and a warning says so.
"""

import functools
import logging


@functools.cache
def say_once(message: str) -> None:
    logging.getLogger("dcavity").warning(message)
