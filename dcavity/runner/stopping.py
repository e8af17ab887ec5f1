"""Decide how many samples each point of a sweep needs for a given error.

The error is looked at only after certain numbers of samples, and each number follows from the
samples before it. So neither the workers nor an interruption can move the point of stopping.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from dcavity.store.chunks import Point, Store
from dcavity.store.status import NO_SAMPLES, Target, relative_error, samples_for, with_stored

_FIRST_LOOK = 8  # fewer samples say little about their scatter
_LEAST_GROWTH, _MOST_GROWTH = 1.03, 4


@dataclass
class Course:
    """How far one point has come."""

    goal: int  # the samples to have for the next look, or in the end
    expected: int  # in the end, as far as can be told
    is_over: bool = False
    seen: int = 0
    moments: np.ndarray = field(default_factory=lambda: NO_SAMPLES)  # of the samples seen


class Stopping:
    """Follows each point of a sweep on its way to a target error."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self._courses: dict[Point, Course] = {}

    def course(
        self, store: Store | None, point: Point, done: np.ndarray, failed: set[int]
    ) -> Course:
        """The course of a point, after looking at its error as often as its samples allow."""
        first = min(_FIRST_LOOK, self.target.samples)
        course = self._courses.setdefault(point, Course(first, first))
        while store and not course.is_over and course.goal <= done.size:
            not_done = np.flatnonzero(~done[: course.goal]).tolist()
            if not failed.issuperset(not_done):  # some are still to be computed
                break
            self._look(course, store, point, done)
        return course

    def _look(self, course: Course, store: Store, point: Point, done: np.ndarray) -> None:
        """Find the error at the course's goal. Then end the course, or set its next goal."""

        def with_samples(start: int, stop: int) -> np.ndarray:
            flags = done[:stop] & (np.arange(stop) >= start)
            return with_stored(course.moments, store, point, flags)

        (target, cap), count = self.target, course.goal
        course.moments, course.seen = with_samples(course.seen, count), count
        error = relative_error(course.moments)
        # Further samples, of some other run, count in the mean as well.
        is_met = error <= target and relative_error(with_samples(count, done.size)) <= target
        if is_met or count >= cap:
            course.is_over, course.expected = True, count
            return
        needed = max(samples_for(target, error, count) or cap, math.ceil(_LEAST_GROWTH * count))
        course.expected = min(needed, cap)
        course.goal = min(course.expected, _MOST_GROWTH * count)
