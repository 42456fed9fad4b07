import numpy as np
import pytest

from l1dolfinx import TimeGrid


def test_uniform_and_graded_times():
    assert TimeGrid.uniform(2.0, 4).times.tolist() == [0, 0.5, 1, 1.5, 2]
    assert TimeGrid.graded(2.0, 4, 2).times.tolist() == [0, 0.125, 0.5, 1.125, 2]
    assert TimeGrid.graded(1.0, 7, alpha=0.5) == TimeGrid.graded(1.0, 7, 3)
    assert TimeGrid.graded(1.0, 7, alpha=1).is_uniform


def test_uniformity_allows_rounding_only():
    assert TimeGrid(np.cumsum([0] + [0.1] * 1000)).is_uniform
    assert not TimeGrid([0, 0.5 + 1e-9, 1]).is_uniform


def test_a_grid_cannot_be_changed():
    times = np.array([0.0, 1, 3])
    grid = TimeGrid(times)
    times[1] = 2
    assert grid.times[1] == 1
    with pytest.raises(ValueError, match="read-only"):
        grid.times[1] = 2
    with pytest.raises(AttributeError):
        grid.times = times


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: TimeGrid.uniform(1, 0), "steps must be at least 1"),
        (lambda: TimeGrid.uniform(1, 2.5), "steps must be an integer"),
        (lambda: TimeGrid.uniform(1, True), "steps must be an integer"),
        (lambda: TimeGrid.uniform(0, 5), "end time"),
        (lambda: TimeGrid.uniform(np.nan, 5), "end time"),
        (lambda: TimeGrid.uniform(np.inf, 5), "end time"),
        (lambda: TimeGrid.graded(1, 5), "either exponent or alpha"),
        (lambda: TimeGrid.graded(1, 5, 2, alpha=0.5), "either exponent or alpha"),
        (lambda: TimeGrid.graded(1, 5, -1), "exponent must be positive"),
        (lambda: TimeGrid.graded(1, 5, alpha=1.5), "alpha"),
        (lambda: TimeGrid.graded(1, 1000, alpha=0.01), "smaller exponent"),
        (lambda: TimeGrid([0]), "at least two"),
        (lambda: TimeGrid([1, 2]), "start at 0"),
        (lambda: TimeGrid([0, 1, 1]), r"times\[1\] = 1.0 and times\[2\] = 1.0"),
        (lambda: TimeGrid([0, np.nan]), "finite"),
        (lambda: TimeGrid(["0", "1"]), "real numbers"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
