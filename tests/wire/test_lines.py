from collections import Counter

import numpy as np
import pytest

from streamflow.wire.lines import LinesDecoder

NAN = np.nan


def read(text, channels="ab", modulus=0, at_boundary=True):
    """Rows led by their place in the stream, and the counts. Fed whole and byte by byte, which must agree."""
    data, results = text.encode() if isinstance(text, str) else text, []
    for pieces in [data], [data[k : k + 1] for k in range(len(data))]:
        counts = Counter()
        decoder = LinesDecoder(counts, list(channels), modulus)
        decoder.restart(at_boundary)
        found = [*map(decoder.feed, pieces), decoder.feed(b"", final=True)]
        places = np.cumsum(np.concatenate([frames.lost for frames in found]) + 1) - 1
        if modulus:
            places = np.concatenate([frames.counters for frames in found])
        results.append(np.column_stack([places, np.vstack([frames.values for frames in found])]))
    np.testing.assert_array_equal(*results)
    return results[0], +counts


@pytest.mark.parametrize(
    "text",
    [
        "a:1,b:2\r\na:3,b:-4\r\n",
        "b:2\ta:1\nb:-4\ta:3\n",
        "a = 1; b = 2;\na=3 other=9 b=-4e0\n",
        "a: 1, b: 2\nReady to go\n3,-4\n",
        ">a:1,b:2\n>a:3,b:-4\n",
        ">a:1\n>b:2\n>a:3\n>b:-4\n",
        ">b:2\n>a:1\n>b:-4\n>other:7\n>a:3\n",
        ">a:1627551892437:1§km²|np\n>b:2|g\n>state:On|t\n>:a log line\n>a:3§V\n>xy:1:2|xy\n>b:17:-4|\n",
    ],
)
def test_named_values_meet_their_channels(text):
    np.testing.assert_array_equal(read(text)[0], [[0, 1, 2], [1, 3, -4]])


@pytest.mark.parametrize(
    "word", ["ovf", "-ovf", "nan", "NaN", "-nan", "inf", "-inf", "nan(ind)", "-nan(ind)", "-1.#IND00"]
)
@pytest.mark.parametrize("form", ["{},{}\n", "a:{} b:{}\n", ">a:{}\n>b:{}\n"])
def test_a_value_that_the_board_could_not_print_keeps_its_row(word, form):
    rows, counts = read(form.format(word, 2) + form.format(word, word) + form.format(5, 6))
    np.testing.assert_array_equal(rows, [[0, NAN, 2], [1, NAN, NAN], [2, 5, 6]])
    assert counts == {"values that are NaN": 3}


@pytest.mark.parametrize(
    "line",
    [
        b"x.5,2",
        b"abc,2",
        b"#1 2",
        b"-x,y2",
        b",",
        b",2",
        b"1",
        b"1,\xff",
        b"a:1,b:",
        b"a:x,b:2",
        b"?1,b:2",
        b"9" * 5000,
    ],
)
def test_a_damaged_row_leaves_a_hole(line):
    rows, counts = read(b"1,2\n" + line + b"\n5,6\n")
    assert (rows.tolist(), counts) == ([[0, 1, 2], [2, 5, 6]], {"damaged frames": 1})


def test_two_rows_run_together_leave_two_holes():
    assert read("1,2,3\n4,5,67,8,9\n1,2,3\n", "abc")[0][:, 0].tolist() == [0, 3]


@pytest.mark.parametrize("line", ["Version 2", "OK", "-----", "Température prête", "rst:0x1 (POWERON_RESET),boot:0x13"])
def test_a_message_leaves_none(line):
    assert read(f"1,2\n{line}\n5,6\n")[0][:, 0].tolist() == [0, 1]


def test_a_lost_line_of_a_spread_row_shifts_nothing():
    rows, counts = read(">a:1\n>b:1\n>b:2\n>a:3\n>b:?\n>a:4\n>b:4\n>a:5\n")
    np.testing.assert_array_equal(rows, [[0, 1, 1], [1, NAN, 2], [2, 3, NAN], [3, 4, 4], [4, 5, NAN]])
    assert (counts["rows without a"], counts["rows without b"]) == (1, 2)


def test_a_spread_row_with_every_line_damaged_leaves_a_hole():
    assert read(">a:1\n>b:1\n>a:?\n>b:?\n>a:3\n>b:3\n")[0].tolist() == [[0, 1, 1], [2, 3, 3]]


def test_joined_in_mid_row_it_waits_for_the_first_channel():
    assert read(":0\n>b:0\n>a:1\n>b:1\n", at_boundary=False)[0].tolist() == [[0, 1, 1]]


@pytest.mark.parametrize("form", ["n:{},a:1,b:2\n", "{} b:2 a:1\n", ">n:{}\n>a:1\n>b:2\n"])
def test_a_counter_comes_first(form):
    assert read(form.format(7) + form.format(9), modulus=256)[0].tolist() == [[7, 1, 2], [9, 1, 2]]


def test_a_teleplot_stamp_is_the_field_time():
    rows = read(">a:100:1\n>b:101:2\n>c:105:0\n>a:110:3\n>b:111:4\n", ["time", "a", "b"])[0]
    assert rows.tolist() == [[0, 100, 1, 2], [1, 110, 3, 4]]


@pytest.mark.parametrize("form", ["mode:CC,a:{},b:{}", "a={} state=run_2 b={}", "Set point: 3,a:{},b:{}"])
def test_a_text_value_or_a_name_of_several_words_is_skipped_like_any_other_name(form):
    rows, counts = read(f"{form.format(1, 2)}\n{form.format(3, 4)}\n")
    assert (rows.tolist(), counts) == ([[0, 1, 2], [1, 3, 4]], {})


def test_text_where_a_channel_should_be_is_still_damage():
    rows, counts = read("a:1,b:2\na:x3,b:4\nq:x3,b:4\na:5,b:6\n")
    assert (rows.tolist(), counts) == ([[0, 1, 2], [3, 5, 6]], {"damaged frames": 2})
