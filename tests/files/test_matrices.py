"""Correlation matrices come back in the order of the variables, however they are laid out."""

import pytest
from numpy import nan
from numpy.testing import assert_equal

from jaxpoly._files.read.matrices import read_matrix

NAMES = ["wind", "load", "price"]
MATRIX = [[1, 0.3, -0.2], [0.3, 1, 0.6], [-0.2, 0.6, 1]]
LABELLED = ",price,wind,load\nprice,1,-0.2,0.6\nwind,-0.2,1,0.3\nload,0.6,0.3,1\n"


@pytest.mark.parametrize(
    "text",
    [
        LABELLED,
        LABELLED.upper().replace(",", " , "),
        LABELLED.replace(",", ";").replace(".", ","),
        LABELLED[1:],
        "name" + LABELLED,
        "Correlations, 2024\nn,25\n\n" + LABELLED + "\nSource: survey\n",
        "price,wind,load\n1,-0.2,0.6\n-0.2,1,0.3\n0.6,0.3,1\n",
        "price,1,-0.2,0.6\nwind,-0.2,1,0.3\nload,0.6,0.3,1\n",
        ",price,wind,load\nload,0.6,0.3,1\nprice,1,-0.2,0.6\nwind,-0.2,1,0.3\n",
        "price,wind,load,name\n1,-0.2,0.6,price\n-0.2,1,0.3,wind\n0.6,0.3,1,load\n",
        "1,0.3,-0.2\n0.3,1,0.6\n-0.2,0.6,1\n",
        "Title\n;1,000;;30%;(0,2)\n;0,300;;100%;0,6\n\n;−0,2;;,6;1.000\n",
    ],
)
def test_every_layout_gives_the_same_matrix(save, text):
    assert_equal(read_matrix(save(text), NAMES), MATRIX)


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        ("1,,\n0.5,1,\n0,-0.3,1\n", [[1, nan, nan], [0.5, 1, nan], [0, -0.3, 1]]),
        ("1\n0.5,1\n0,-0.3,1\n", [[1, nan, nan], [0.5, 1, nan], [0, -0.3, 1]]),
        ("1,0.5,0.2\n,1,-0.3\nNaN,,1\n", [[1, 0.5, 0.2], [nan, 1, -0.3], [nan, nan, 1]]),
        (
            ",load,wind,price\nload,-\nwind,0.3,-\nprice,0.6,-0.2,-\n",
            [[nan, 0.3, nan], [nan, nan, nan], [-0.2, 0.6, nan]],
        ),
    ],
)
def test_one_triangle_is_enough(save, text, matrix):
    assert_equal(read_matrix(save(text), NAMES), matrix)


@pytest.mark.parametrize("text", [",1,0\n1,1,0.5\n0,,1\n", "1,\n0.5,1\n"])
def test_names_may_be_numbers(save, text):
    assert_equal(read_matrix(save(text), ["0", "1"]), [[1, nan], [0.5, 1]])


def test_a_workbook_holds_a_matrix(save_workbook):
    rows = [["Title"], [], [None, "B", "A"], ["B", 1], ["A", 0.125, 1]]
    assert_equal(read_matrix(save_workbook(rows), ["a", "b"]), [[1, 0.125], [nan, 1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LABELLED.replace("wind", "wnd"), "line 1: the label 'wnd'.*Did you mean 'wind'"),
        (LABELLED.replace("\nload", "\nlode"), "line 4: the label 'lode'"),
        (LABELLED.replace("\nload", "\nWind"), "line 4: the label 'Wind' occurs twice"),
        (LABELLED.replace("\nload", "\n"), "line 4: this row has no label"),
        ("a,b,c\n1,0,0\n0,1,0\n0,0,1\n", "the label 'a' is not a variable"),
        (",wind,load\nwind,1,0\nload,0,1\n", "no label for 'price'"),
        (LABELLED.replace("0.3,1", "high,1"), "line 4: 'high' is not a correlation"),
        (LABELLED.replace("0.3,1", "0,3,1"), "line 4: '1' has no label above it"),
        ("1,0\n0,1\n", "2 rows and 2 columns of entries, but there are 3"),
        ("wind,load,price\n", "no numbers"),
        ("wind,load,price\n" + "1,2,3\n" * 2000, "not the data"),
    ],
    ids=lambda text: text[:30],
)
def test_a_faulty_matrix_is_refused_with_its_cause(save, text, message):
    with pytest.raises(ValueError, match=message):
        read_matrix(save(text), NAMES)
