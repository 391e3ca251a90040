"""Tables as they are published: the data are found, and all that is left out is reported.

The files in `published` have invented numbers, in layouts met in public data.
"""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_equal

import jaxpoly as jp
from jaxpoly._files.read.matrices import read_matrix
from jaxpoly._files.read.rows import Options
from jaxpoly._files.read.tables import read_table

PUBLISHED = Path(__file__).parent / "published"
MAST = {"wind": [4.7, 5.2, 6.0, 3.1], "temp": [12.5, 12.1, 12.9, 11.4]}
ROWS = "4.7,12.5\n5.2,12.1\n6.0,12.9\n3.1,11.4\n"
DATED = "".join(f"2024-01-0{day},{row}\n" for day, row in enumerate(ROWS.split(), 1))


def heard(read, *arguments):
    """The result, and all warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jp.JaxpolyWarning)
        return read(*arguments), "\n".join(str(warning.message) for warning in caught)


def assert_reads(path, columns, warning, **options):
    table, said = heard(read_table, path, None, Options(**options))
    assert_equal({name: table.columns[name] for name in columns}, columns)
    assert re.search(warning, said) if warning else not said, said
    return table


@pytest.mark.parametrize(
    ("name", "columns", "warning"),
    [
        ("summary_rows.csv", {"strength": [41.2, 38.7, 45.1, 40.3, 43.6]}, "'Mean', 'SD'"),
        ("total_other_label.csv", {"cost": [8.2, 8.9, 8.5, 7.7, 9.6, 7.9]}, "last row is the sum"),
        ("second_table.csv", {"a": [1.5, -0.7, 0.6, 0.1]}, "'Annual returns'.*--header"),
        ("units_row.csv", MAST, "line 2 holds units"),
        ("metadata_block.csv", {"Wind": MAST["wind"]}, "line 1: 'Origin'.*--header 1"),
        ("footer_legend.csv", MAST, "lines 7 to 8"),
        ("cover_sheet.xlsx", {"wind": [4.7, 2.2, 6.1, 3.3]}, "read 'Data'.*--sheet Readme"),
        ("zero_as_dash.csv", {"cost": [1200, nan, 2450.5, 300, nan, 910.25]}, "may mean 0"),
        ("currency_dash.csv", {"cost": [1200, 0, 2450.5, 300]}, ""),
        ("below_limit.csv", {"zinc": [12.1, 14, 30.5, 9.9, 41]}, "'<0.5', which is a limit"),
        ("names_start_with_digit.csv", {"10 m": [4.7, 2.2, 3.2, 5.1]}, ""),
        ("hash_header.txt", {"wind": [4.7, 2.2, 6.1, 3.3], "temp": [12.5, 8.1, 9.4, 11.7]}, ""),
        ("row_names.txt", {"wind": [4.7, 2.2, 6.1, 3.4], "rain": [0.4, 10.9, 0.8, 2.3]}, ""),
        ("spaces.csv", {"load": [5.2, 2.1, 7.3, 4.4], "speed": [16.5, 11.4, 12.8, 15.1]}, ""),
        ("spaces_joined.csv", {"height": [72, 68, 70, 65], "weight": [180, 155, 172, 140]}, ""),
        ("cp1251_names.csv", {"âåòåð": [4.7, 2.2, 6.1, 3.4]}, "encoding was guessed"),
        ("unquoted_decimal_comma.csv", {"wind": [4, 2, 6, 3, 5]}, "look shifted"),
        ("us_thousands.csv", {"sales": [1234, 2500, 980, 1710]}, ""),
        ("side_note.xlsx", {"wind": [4.7, 2.2, 6.1, 3.3]}, "'4.3' has no column name"),
    ],
)
def test_the_data_are_found(name, columns, warning):
    if name.endswith(".xlsx"):
        pytest.importorskip("openpyxl")
    assert_reads(PUBLISHED / name, columns, warning)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("# Station 17\n# lat: 47.6\n#\n# wind,temp\n" + ROWS, ""),
        ("Station,17\nLatitude,47.6\nLongitude,-122.3\n\nwind,temp\n" + ROWS, ""),
        ("lat,lon,height\n47.6,8.5,410\n\ntime,wind,temp\n" + DATED, "metadata"),
        ("".join(f"Remark {i} of many\n" for i in range(300)) + "wind,temp\n" + ROWS, ""),
        ("day,wind,temp\n10d,14n,14n\n" + DATED, "units or notes"),
        ("day,wind,temp\nDay,Mean wind speed,Air temperature\n,m/s,°C\n" + DATED, "lines 2 to 3"),
        (",Mast,Mast\nday,wind,temp\n" + DATED, ""),
        ("wind,temp\n----,----\n" + ROWS, "units or notes"),
        ("wind,temp\n" + ROWS.replace("6.0", "wind,temp\n6.0"), "line 4: 'wind temp' is not data"),
        ("wind,temp\n" + ROWS.replace("6.0", "# serviced\n6.0"), "line 4: '# serviced'"),
        ("wind,temp\n" + ROWS + "\ngust,rain\n9.5,0.1\n8.5,0.3\n", "another table"),
        ("wind,temp\n" + ROWS + "gust,rain\n9.5,0.1\n8.5,0.3\n", "another table"),
        ("wind,temp\n" + ROWS + "\n2023,17,4\n2024,19,5\n", "another table"),
        ("wind,temp\n" + ROWS + "Copyright 2024 The Weather Office\n", "line 6"),
        ("wind,temp\n" + ROWS + "(4 rows)\n", "line 6"),
        ("wind,temp\n" + ROWS + "19.0,48.9\n", "last row is the sum"),
        ("wind,temp\n19.0,48.9\n" + ROWS, "first row is the sum"),
        ("day,wind,temp\n" + DATED + "Average,4.75,12.2\nStd. dev.,1.2,0.6\nn,4,4\n", "summary"),
        ("day,wind,temp\n" + DATED + "\nMittelwert,4.75,12.2\n", "summary"),
    ],
    ids=lambda value: value[:24] + value[-12:],
)
def test_what_surrounds_a_table_is_left_out(save, text, warning):
    table = assert_reads(save(text), MAST, warning)
    assert list(table.columns) == list(MAST)
    assert warning or table.preamble


def test_a_mean_under_an_unknown_label_is_pointed_out(save):
    text = "site,wind,temp\n" + "".join(map("{},{}\n".format, "ABCD", ROWS.split()))
    with pytest.warns(jp.JaxpolyWarning, match="line 6 is the mean of the rows above"):
        read_table(save(text + "Keskiarvo,4.75,12.225\n"))


def test_dates_typed_as_numbers_are_skipped():
    assert read_table(PUBLISHED / "date_as_number.csv").skipped == {"YYYYMMDD": "date"}


def test_true_and_false_are_read_when_asked_for(save):
    path = save('"","a"\n"1",TRUE\n"2",FALSE\n')
    assert_equal(read_table(path, ["a"]).columns, {"a": [1, 0]})
    path = PUBLISHED / "true_false.csv"
    assert "--columns" in read_table(path).skipped["smoker"]
    assert_equal(read_table(path, ["smoker"]).columns["smoker"], [1, 0, 0, 1, 0])


@pytest.mark.parametrize(
    ("name", "named", "options", "columns"),
    [
        ("missing_word.csv", "--missing '***'", {"missing": ("***",)}, [12.5, nan, 12.9]),
        ("three_decimals.tsv", "--decimal .", {"decimal": "."}, [1.734, 1.856, 1.678]),
        ("three_decimals.tsv", "--decimal ,", {"decimal": ","}, [1734, 1856, 1678]),
    ],
)
def test_a_refusal_names_the_option_that_solves_it(name, named, options, columns):
    with pytest.raises(ValueError, match=re.escape(named)):
        read_table(PUBLISHED / name)
    table = read_table(PUBLISHED / name, None, Options(**options)).columns
    assert_equal(table.get("temp", table.get("height"))[:3], columns)


@pytest.mark.parametrize("code", ["-999", "-999.0", "-9.99e2"])
def test_a_missing_code_matches_by_value(code):
    table = read_table(PUBLISHED / "missing_code.csv", None, Options(missing=(code,))).columns
    assert np.nanmean(table["temp"]) == pytest.approx(11.85)


def test_the_header_can_be_pointed_to_or_done_without(save):
    with pytest.raises(ValueError, match="--header none"):
        read_table(save(ROWS))
    assert_reads(save(ROWS), {"x0": MAST["wind"], "x1": MAST["temp"]}, "", header="none")
    assert_reads(save("0.1,0.5\n" + ROWS), {"0.1": MAST["wind"]}, "", header=1)
    assert_reads(save("wind,temp\n" + ROWS + "\ngust\n9.5\n8\n"), {"gust": [9.5, 8]}, "", header=7)


def test_a_header_past_the_search_is_refused_with_the_limit(save):
    path = save("remark\n" * 1200 + "wind,temp\n" + ROWS)
    with pytest.raises(ValueError, match=r"first 1,000 rows.*--header LINE"):
        read_table(path)
    assert_reads(path, MAST, "", header=1201)


def test_too_many_columns_are_counted(save):
    with pytest.raises(ValueError, match=r"20,001 columns.*16,384"):
        read_table(save("a," * 20_000 + "a\n" + "1," * 20_000 + "1\n"))


@pytest.mark.parametrize(
    ("name", "first_column", "warning"),
    [
        ("matrix_stars.csv", [1, 0.41, 0.12], "without their stars"),
        ("matrix_numbered.csv", [1, 0.41, 0.12], "^$"),
        ("matrix_extra.csv", [1, 0.4, 0.1], "left out 'd'"),
    ],
)
def test_matrices_as_journals_print_them(name, first_column, warning):
    matrix, said = heard(read_matrix, PUBLISHED / name, ["a", "b", "c"])
    assert_equal(matrix[:, 0], first_column)
    assert re.search(warning, said)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("matrix_zeros.toml", "matrix_zeros.csv.*leave one triangle empty"),
        ("min_max.toml", "loc = min and scale = max - min"),
    ],
)
def test_hints_lead_the_right_way(name, message):
    with pytest.raises(ValueError, match=message):
        jp.load(PUBLISHED / name)
