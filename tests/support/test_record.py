import sys
import weakref
from typing import Annotated, NamedTuple

import numba
import numpy as np
import pytest

from onboard.support.jit import Array, Kernel
from onboard.support.record import Record


class Span(NamedTuple):
    low: float
    high: float


class Inner(Record):
    span_m: Span


class Outer(Record):
    time_s: float
    count: int
    known: bool
    place: tuple[float, float]
    matrix: Annotated[Array, 2, 3]
    inner: Inner


def fill(record):
    record.time_s += 0.5
    record.count, record.known, record.place = record.count - 3, not record.known, (record.time_s, 7)
    record.matrix[1, 0] = record.place[1]
    record.inner.span_m = Span(1.0, record.inner.span_m.high + 2)
    return record.count


FILLED = [0.5, -3, 1, 0.5, 7, 0, 0, 0, 7, 0, 0, 1, 2]
compiled = numba.njit(fill)


@pytest.mark.parametrize("function", [fill, compiled])
def test_python_and_a_kernel_write_the_same_places(function):
    record = Outer()
    count = function(record)
    assert count == -3 and type(count) is int and record.data.tolist() == FILLED
    assert record.known is True and record.inner.span_m.high == 2 and Outer.span("matrix") == slice(5, 11)


def test_a_kernel_views_a_tables_row():
    table, fill_row = np.zeros((2, Outer.SIZE)), numba.njit(lambda table: compiled(Outer(table[1])))
    fill_row(table)
    assert table.tolist() == [[0] * 13, FILLED]
    with pytest.raises(ValueError, match="needs 13 floats"):
        fill_row(np.zeros((2, 12)))


@pytest.mark.parametrize("data", [np.zeros(12), np.zeros(13, "f4"), np.zeros(26)[::2], np.zeros((13, 1)), [0.0] * 13])
def test_an_array_of_another_shape_never_reaches_a_kernel(data):
    with pytest.raises(ValueError, match="flat array of 13 floats"):
        compiled(Outer(data))


def test_a_kernel_borrows_python_s_arrays_but_what_it_returns_keeps_them_alive():
    total, view = Kernel(lambda array: array[1:][0] + array[3] + 2), Kernel(lambda array: array[1:])
    array = np.arange(4.0)
    references, alive = sys.getrefcount(array), weakref.ref(array)
    assert total(array) == 6 and sys.getrefcount(array) == references
    rest = view(array)
    del array
    assert alive() is not None and rest.tolist() == [1, 2, 3]
    del rest
    assert alive() is None
