"""papermill's values are read as the person meant them."""

import pytest
import yaml
from papermill.cli import _resolve_type as dash_p

from gboed_core.batch import parameters as p


def test_values_as_papermill_hands_them_over():
    n_outer = p.count("n_outer", dash_p("1e4"))
    assert (n_outer, type(n_outer)) == (10_000, int)
    assert p.numbers("omegas", dash_p("[0.1, 0.5]")) == [0.1, 0.5]
    assert p.flag("flag", dash_p("false")) is False
    assert p.flag("flag", dash_p("True")) is True
    assert p.number("omega", yaml.safe_load("omega: 1e-3")["omega"]) == 0.001
    assert p.numbers("omegas", yaml.safe_load("[1e-3, 1]")) == [0.001, 1.0]
    assert p.optional(p.number, "c", yaml.safe_load("None")) is None
    assert p.optional(p.number, "c", " 2 ") == 2.0
    assert p.counts("dims", "(2, 4)") == p.counts("dims", (2, 4.0)) == [2, 4]
    assert p.counts("dims", 2) == [2]
    assert p.count("seed", "010", least=0) == 10
    assert p.parse("protocol", '"as written"') == p.parse("protocol", "as written") == "as written"


@pytest.mark.parametrize(
    ("read", "value"),
    [
        (p.number, "0,5"),
        (p.number, "nan"),
        (p.number, -1),
        (p.number, "true"),
        (p.number, "1 + 1"),
        (p.count, 2.5),
        (p.count, None),
        (p.flag, "maybe"),
        (p.numbers, "[0.1, 0.5"),
        (p.numbers, "[0.1, x]"),
        (p.numbers, "[]"),
        (p.counts, "2,5"),
    ],
)
def test_a_bad_value_is_refused_by_name(read, value):
    with pytest.raises(ValueError, match=r"^knob "):
        read("knob", value)
