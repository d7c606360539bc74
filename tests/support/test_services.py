import itertools
import math
from collections import Counter, deque
from enum import StrEnum
from pathlib import Path

import msgspec
import numpy as np
import pytest

from onboard.core.samples import Fix, FixQuality
from onboard.support.bounds import clamp, greater, lesser
from onboard.support.errors import UsageError
from onboard.support.files import read_text, write_atomically
from onboard.support.journal import Journal
from onboard.support.snapshot import Stateful, layout_of


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_text_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "a").write_bytes(f"unit °/s{newline}m/s²{newline}".encode(encoding))
    assert read_text(tmp_path / "a", "it") == "unit °/s\nm/s²\n"


def test_an_endless_file_is_refused():
    with pytest.raises(UsageError, match="too large to be the settings"):
        read_text(Path("/dev/zero"), "the settings", 1 << 20)


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    write_atomically(tmp_path / "a", b"old")
    with pytest.raises(TypeError):
        write_atomically(tmp_path / "a", "not bytes")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("a", b"old")]


def test_a_repeated_notice_is_counted_but_told_once_in_ten_seconds():
    journal, topic = Journal(), StrEnum("Topic", ["lost"]).lost
    for journal.time_s in range(25):
        journal.tell(topic, "text")
    assert [notice.time_s for notice in journal.drain()] == [0, 10, 20]
    assert journal.counts == {"lost": 25} and not journal.drain()


class Holder(Stateful):
    STATE = ("value",)

    def __init__(self, value=None):
        self.value = value


def test_a_snapshot_carries_each_kind_of_value():
    fix = Fix(1.5, 0.1, 0.2, quality=FixQuality.RTK_FLOAT)
    values = [deque([(fix, -np.inf)], 3), {("a", 1): {b"x"}}, Counter(a=2), bytearray(b"$"), ["list", []], None]
    restored = Holder(Holder())
    restored.restore(msgspec.msgpack.decode(msgspec.msgpack.encode(Holder(Holder([values, np.eye(2)])).snapshot())))
    back, array = restored.value.value
    assert back == values and list(map(type, back)) == list(map(type, values)) and back[0].maxlen == 3
    assert back[0][0][0].quality is FixQuality.RTK_FLOAT
    assert (array == np.eye(2)).all() and array.flags.writeable


def test_the_layout_follows_shapes_and_names_but_not_values():
    digest = layout_of(Holder(np.zeros((2, 3))))
    assert layout_of(Holder(np.ones((2, 3)))) == digest
    renamed = type("Holder", (Holder,), {"STATE": ("other",), "other": np.zeros((2, 3))})()
    others = [Holder(np.zeros((3, 2))), Holder(np.zeros((2, 3), "f4")), Holder(Holder(np.zeros((2, 3)))), renamed]
    assert digest not in map(layout_of, others)


def test_the_bounds_are_min_and_max_also_with_nan_and_signed_zeros():
    numbers = -math.inf, -1.0, -0.0, 0.0, 2.0, math.nan
    for a, b, c in itertools.product(numbers, repeat=3):
        assert repr((lesser(a, b), greater(a, b), clamp(a, b, c))) == repr((min(a, b), max(a, b), min(max(a, b), c)))
