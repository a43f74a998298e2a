"""Censored outcomes in a data file."""

import pytest

import gboed_core as gb


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "assay.csv").write_text(text, encoding="utf-8")
        return [
            x.tolist() for x in gb.read_observations(tmp_path / "assay.csv", "t", "c", **options)
        ]

    return read


def test_limits_and_the_words_given_are_read(read):
    found = read("t;c\n1;>20\n2;7,5\n3;< 0,1\n4;blq\n5;≤0,2\n", censored={"BLQ": "<0.05"})
    assert found[:2] == [[1, 2, 3, 4, 5], [20, 7.5, 0.1, 0.05, 0.2]]
    assert found[2:] == [[False, False, True, True, True], [True, False, False, False, False]]


def test_a_skipped_row_takes_its_limit_with_it(read):
    found = read("t,c\n1,<1\n2,3\n3,<2\n", censored=True, skip=2)
    assert found == [[2, 3], [3, 2], [False, True], [False, False]]


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ("2,<0.1", {}, "give censored=True"),
        ("2,BLQ", {}, "give censored={'BLQ': '<LIMIT'}"),
        ("2,<LOQ", {"censored": True}, "give censored={'<LOQ': '<LIMIT'}"),
        ("<2,1", {"censored": True}, "column 't'"),
        ("2,", {"censored": True}, "blank"),
        ("2,BLQ", {"censored": {"BLQ": 0.1}}, "such as '<0.1'"),
        ("2,BLQ", {"censored": {"BLQ": "<1,234"}}, "such as '<0.1'"),
        ("2,0", {"censored": {"0": "<1"}}, "words"),
        ("2,1", {"censored": "yes"}, "censored"),
    ],
)
def test_nothing_is_guessed(read, row, options, message):
    with pytest.raises(ValueError, match=message):
        read(f"t,c\n1,3\n{row}\n3,2\n", **options)
