"""The tables that `scfe eval` reads and writes."""

import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scfe_dolfinx import InputError
from scfe_dolfinx.cli.spreadsheet import header_line, read_table

NAMES = ["k", "débit"]


@pytest.mark.parametrize(
    "text",
    [
        "k,débit\n0.5,1250.5\n-2,0.001\n",
        "débit,k\n1250.5,.5\n1E-03,-2.",
        "k;débit\n0,5;1250,5\n-2;1,00E-03\n",
        "k;débit\n0,5;1.250,5\n-2;0,001\n",
        "k;débit\n0,5;1\u202f250,5\n\u22122;0,001\n",
        "k;débit\n0.5;1'250.5\n-2;0.001\n",
        'k,débit\n"0,5","1250,5"\n-2,"0,001"\n',
        '"k", "débit"\n0.5, "1,250.5"\n-2, 0.001\n',
        "k\tdébit\n0.5\t1250.5\n-2\t0.001\n",
        "sep=;\nCases for k, March;;\n;;\n K ;DE\u0301BIT;\n0,5;1250,5;\n;;\n\n-2;0,001;\n",
        'case,k,débit,note\na,0.5,1250.5,"wet; very\nwet"\n# dry\nb,-2,0.001\n',
        "# k,débit\n0.5,1250.5\n'-2,0.001\n",
    ],
)
def test_spreadsheet_forms_give_the_same_numbers(text):
    columns = read_table(text, NAMES).columns
    assert columns["k"].tolist() == [0.5, -2]
    assert columns["débit"].tolist() == [1250.5, 0.001]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("k;débit\n1,234;2\n", ["line 2", "1234", "1.234", "--decimal"]),
        ("k;débit\n1.234;2\n", ["line 2", "--decimal"]),
        ("k;débit\n0,5;2\n1;0.5\n", ["line 3", "line 2", "use one throughout"]),
        ("k,débit\n0,5,1,5\n", ["line 2", "more cells", "decimal commas"]),
        ("k,débit\n1,\n", ["line 2, column débit", "empty"]),
        ("k,débit\n1,2\n3\n", ["line 3, column débit", "empty"]),
        ("k,débit\n5%,2\n", ["line 2, column k", "'5%'"]),
        ("k,débit\nnan,2\n", ["line 2, column k", "'nan'"]),
        ("k,débit\n1 2,2\n", ["line 2, column k", "'1 2'"]),
        ("k,débit,k\n1,2,3\n", ["two columns", "'k'"]),
        ("k\n1\n#DIV/0!\n", ["line 3, column k", "#DIV/0!"]),
        ("case,k,débit\na,1,2\nb,1,2\nTotal,2,4\n", ["line 4", "totals"]),
        ("k,débit\n", ["no rows"]),
        ("0.5,2\n", ["no row names a parameter", "k,débit"]),
        ('k,débit,note\n1,2,"open\n3,4,x\n', ["quotation marks"]),
    ],
)
def test_ambiguous_and_broken_tables_are_named(text, words):
    with pytest.raises(InputError) as caught:
        read_table(text, NAMES)
    assert all(word in str(caught.value) for word in words), caught.value


def test_the_decimal_option_settles_an_ambiguous_number():
    assert read_table("k;débit\n1,234;2\n", NAMES, "comma").columns["k"] == [1.234]
    assert read_table("k;débit\n1,234;2\n", NAMES, "point").columns["k"] == [1234]


def test_a_single_column_takes_either_mark():
    assert read_table("k\n0,5\n", NAMES).columns["k"] == [0.5]
    assert read_table("k\n1.234\n", NAMES).columns["k"] == [1.234]


def test_case_tells_names_apart_where_it_has_to():
    table = read_table("K,k\n1,2\n", ["k", "K"])
    assert read_table("K Sand\n3\n", ["k_sand"]).columns == {"k_sand": [3]}
    assert (table.columns["K"], table.columns["k"]) == ([1], [2])


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=2))
def test_every_float_survives_both_conventions(values):
    plain = ",".join(map(repr, values))
    german = plain.replace(",", ";").replace(".", ",")
    for text, decimal in ((f"k,débit\n{plain}", None), (f"k;débit\n{german}", "comma")):
        columns = read_table(text, NAMES, decimal).columns
        assert np.concatenate([columns[name] for name in NAMES]).tolist() == values


def test_written_names_stay_text_and_are_read_back():
    names = ["=1+1", "+k", "-k", "@k", "1e3", "TRUE", "a;=b", 'say "k", twice', "débit"]
    (cells,) = csv.reader([header_line(names)])
    assert cells == [f"'{name}" for name in names[:6]] + names[6:]
    assert next(csv.reader([header_line(["a;=b"])], delimiter=";")) == ["a;=b"]
    table = read_table(header_line(names) + "\n" + ",".join(map(str, range(9))), names)
    assert [table.columns[name][0] for name in names] == list(range(9))
