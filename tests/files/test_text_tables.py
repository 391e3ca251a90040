"""Text tables as people save them give the clean result, or an error that names the cause."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_equal

from jaxpoly._errors import JaxpolyWarning
from jaxpoly._files.read.rows import Options
from jaxpoly._files.read.tables import read_table

AB = {"a": [1.5, 3.0], "b": [-2.0, 4.25]}


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n1.5,-2\n3,4.25\n",
        "a,b\r\n1.5,-2\r\n3,4.25",
        "a,b\r1.5,-2\r3,4.25\r",
        "a,b\r\r\n1.5,-2\r\r\n3,4.25\r\r\n",
        "a;b\n1,5;-2\n3;4,25\n",
        "a\tb\n1,5\t-2\n3\t4,25\n",
        "a|b\n1.5|-2\n3|4.25\n",
        'a,b\n"1,5",-2\n3,"4,25"\n',
        ' "a" , b \n 1.5 , -2\n3, "4.25"\n',
        "sep=;\na;b\n1.5;-2\n3;4.25\n",
        "Results\na,b\n1.5,-2\n3,4.25\n",
        "Results, final\n\na,b\n1.5,-2\n3,4.25\n",
        "Results, 2024, final\na;b\n1,5;-2\n3;4,25\n",
        "# by x, y\nRuns:,25\na,b\n1.5,-2\n3,4.25\n",
        ",,,\n,Title,,\n,a,,b\n,1.5,,-2\n,,,\n  \n,3,,4.25\n",
        "a,b,\n1.5,-2\n3,4.25,,\n",
        "```csv\na,b\n1.5,-2\n3,4.25\n```\n",
    ],
)
def test_every_layout_gives_the_same_table(save, text):
    table = read_table(save(text))
    assert_equal(table.columns, AB)
    assert table.skipped == {}


def test_columns_aligned_with_spaces_are_split(save):
    assert_equal(read_table(save("  a     b\n1.5    -2 \n  3  4.25\n", "t.txt")).columns, AB)


def test_a_guessed_encoding_is_reported(save):
    with pytest.warns(JaxpolyWarning, match="guessed to be Windows-1252"):
        assert list(read_table(save("Größe;€\n1,5;2\n".encode("cp1252"))).columns) == ["Größe", "€"]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_unicode_is_read_in_any_encoding(save, encoding):
    table = read_table(save("Größe;€\n1,5;2\n".encode(encoding)))
    assert_equal(table.columns, {"Größe": [1.5], "€": [2]})


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "2,000"], [1234.5, 2000]),
        (["1.234,5", "2.000"], [1234.5, 2000]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1.234", "0.125"], [1.234, 0.125]),
        (["1\u202f234,5", "1'000", "2 000"], [1234.5, 1000, 2000]),
        (["12,34,567"], [1234567]),
        (["0.7%", "12 %", "0"], [0.007, 0.12, 0]),
        (["$5", "-$6.5", "($1,200)", "7"], [5, -6.5, -1200, 7]),
        (["3,20 €"], [3.2]),
        (["−1", "2-", "(3)", "+4", "１２", "1,5E-3", ",5"], [-1, -2, -3, 4, 12, 0.0015, 0.5]),
        (["1", "", "NA", "n/a", "#N/A", "NULL", "?", "NaN"], [1] + [nan] * 7),
    ],
)
def test_numbers_are_read_as_spreadsheets_show_them(save, cells, values):
    text = "id;x\n" + "".join(f"r;{cell}\n" for cell in cells)
    assert_equal(read_table(save(text)).columns, {"x": values})


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("a;b\n1.234;0,5\n", {"a": [1234], "b": [0.5]}),
        ("a;b\n1.234;0.5\n", {"a": [1.234], "b": [0.5]}),
        ('a,b\n"1,234",0.5\n', {"a": [1234], "b": [0.5]}),
        ("a,b\n1.234,5\n", {"a": [1.234], "b": [5]}),
        ("a\n1,5\n2\n2,25\n", {"a": [1.5, 2, 2.25]}),
        ("a,b\n1,5\n2,25\n", {"a": [1, 2], "b": [5, 25]}),
        ("a, m;b, s\n1,5;2,5\n", {"a, m": [1.5], "b, s": [2.5]}),
        ("land,2020,2021\nPeru,1,2\n", {"2020": [1], "2021": [2]}),
        ("who,a\nEva,1\nMax,2\n", {"a": [1, 2]}),
        ("Na,K\n1,2\n", {"Na": [1], "K": [2]}),
        ("a,b\n,\nNA,NA\n1,2\n", {"a": [nan, 1], "b": [nan, 2]}),
        ('a,note\n1,"one,\ntwo"\n2,x\n', {"a": [1, 2]}),
        ("grade,a\naverage,1\ngood,2\naverage,4\n", {"a": [1, 2, 4]}),
    ],
)
def test_the_rest_of_the_file_settles_a_doubt(save, text, columns):
    assert_equal(read_table(save(text)).columns, columns)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n7;1\n1.234;2\n", r"input.csv, line 3: column 'a' has '1.234'.*thousands"),
        ('a,b\n"1,234",2\n', r"line 2: column 'a' has '1,234'.*thousands"),
        ("a;b\n1.5;1\n2,5;2\n", r"line 3: column 'a' has '2,5', but '1.5' on line 2"),
        ("a,b\n5%,1\n7,2\n", r"line 3: column 'a' has '7', but '5%' on line 2"),
        ("a,b\n$5,1\n€7,2\n", "same unit"),
        ("a,b\n1,2\n\n3,oops\n5,6\n", r"line 4: column 'b' has 'oops'"),
        ("city,x\nParis,oops\nRome,2\n", r"line 2: column 'x' has 'oops'"),
        ('n,x\n"two\nlines",1\nb,#DIV/0!\n', r"line 4: column 'x' has '#DIV/0!'"),
        (",x\nr0,oops\nr1,2\n", r"line 2: column 'x' has 'oops'"),
        ("a\n1\n1_000\n", "'1_000'"),
        ("a\n1\n10²\n", "'10²'"),
        ("a\n1\ninf\n", "line 3.*finite"),
        ("a\n1\n1e999\n", "line 3.*finite"),
        ("a,b\n1,2\n1,5,2\n", "line 3 has 3 cells"),
        ("a,b,c\n1,2,3\n1,2\n", "line 3 has 2 cells"),
        ('a,b\n1,x\n2,"y\n3,z\n4,w\n', "line 3.*quotation mark"),
        ("1.5,2\n3,4\n", "line 1.*Add a header"),
        ("Title\n1.5,2\n3,4\n", "line 2.*Add a header"),
        ("2012-01-01,rain,2\n2012-01-02,sun,3\n", "Add a header"),
        ("a,a\n1,2\n", "columns 1 and 2 are both called 'a'"),
        ("a,b\n", "no rows of data"),
        ("a,b\nx,y\n", "no column of numbers"),
        ("", "is empty"),
        ("\n \n", "is empty"),
        (b"PK\x03\x04...", "Rename it to .xlsx"),
        (b"a,b\n\x81\x8d,1\n", "not text in UTF-8"),
    ],
)
def test_a_faulty_table_is_refused_with_its_cause(save, text, message):
    with pytest.raises(ValueError, match=message):
        read_table(save(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\nkg,[m/s]\n1.5,-2\n3,4.25\n", "line 2 holds units"),
        ("a,b\n1.5 kg,-2\n3 kg,4.25\n", "without its unit, 'kg'"),
        ("n,a,b\nx,1.5,-2\ny,3,4.25\nTotal,4.5,2.25\n", "line 4: 'Total'"),
        ("n,a,b\nx,1.5,-2\ny,3,4.25\nMin,1.5,-2\nMax,3,4.25\n", "starts a summary"),
        ("a,b\n1.5,-2\n3,4.25\n\nSource: survey\n", "line 5: 'Source: survey'"),
    ],
)
def test_what_is_left_out_is_reported(save, text, message):
    with pytest.warns(JaxpolyWarning, match=message):
        assert_equal(read_table(save(text)).columns, AB)


@pytest.mark.parametrize("text", ["a\n1\n2\n3\n4\n5\n15\n", "n,a\nx,1\nSubtotal,1\ny,2\n"])
def test_rows_that_look_like_sums_are_pointed_out(save, text):
    with pytest.warns(JaxpolyWarning, match="delete it"):
        read_table(save(text))


MIXED = ",day,wind,sky,gap,Rain fall\n0,1.2.2012,4.7,sun,,0\n1,2.2.2012,4.5,fog,NA,1\n"


def test_skipped_columns_say_why(save):
    table = read_table(save(MIXED))
    assert list(table.columns) == ["wind", "Rain fall"]
    assert table.skipped == {"column 1": "no name", "day": "date", "sky": "text", "gap": "empty"}


@pytest.mark.parametrize("day", [40909, 20120101])
def test_dates_as_numbers_are_skipped_unless_asked_for(save, day):
    path = save(f"Start date,cost\n{day},{day}\n")
    assert read_table(path).skipped == {"Start date": "date"}
    assert_equal(read_table(path, ["Start date"]).columns, {"Start date": [day]})


def test_chosen_columns_come_in_the_order_asked(save):
    table = read_table(save(MIXED), ["rain_fall", "wind"])
    assert list(table.columns) == ["rain_fall", "wind"]
    assert_equal(table.columns["rain_fall"], [0, 1])


@pytest.mark.parametrize("numbers", ["", ",1.5"])
def test_text_that_is_asked_for_is_read_as_labels(save, numbers):
    cells = ["<18", " low ", "None", "NA", "", "'1-2", "M"]
    text = f"Survey\nid,Band{numbers and ',x'}\n" + "".join(f"r,{x}{numbers}\n" for x in cells)
    labels = read_table(save(text), ["band"], Options(missing=("M",))).columns["band"]
    assert labels.tolist() == ["<18", "low", "None", None, None, "1-2", None]


@pytest.mark.parametrize("other", ["OSLO", "Oslo.", "Ｏｓｌｏ"])
def test_two_spellings_of_a_label_are_pointed_out(save, other):
    with pytest.warns(JaxpolyWarning, match=f"'Oslo' and '{other}', which were kept apart"):
        read_table(save(f"town,x\nOslo,1\n{other},2\n"), ["town"])


def test_faults_in_other_columns_do_not_matter(save):
    assert_equal(read_table(save("a,b\n1,2\n3,oops\n"), ["a"]).columns, {"a": [1, 3]})


@pytest.mark.parametrize(
    ("name", "message"),
    [("wnd", "no column 'wnd'. Did you mean 'wind'"), ("day", r"\(date\)")],
)
def test_a_column_that_cannot_be_chosen_says_why(save, name, message):
    with pytest.raises(ValueError, match=message):
        read_table(save(MIXED), [name])


def test_evidence_and_faults_carry_across_blocks(save):
    text = "a;b\n" + "1.234;1\n" * 30_000
    values = read_table(save(text + "0,5;2\n")).columns["a"]
    assert values.dtype == np.float64
    assert_equal(values, [1234] * 30_000 + [0.5])
    with pytest.raises(ValueError, match="line 30002: column 'b' has 'x'"):
        read_table(save(text + "0,5;x\n"))
