import datetime
import io

import openpyxl
import pytest

import mfjax as mf
from mfjax.io.tables import read_sheet

KNOWN = list(mf.paper_model().parameters)
CLEAN = "name,arrival_rate,d1\ncafé,4.5,2\nbig,1250,3\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "in.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return [
            {name: x.tolist() for name, x in part.items()}
            for part in read_sheet(path, KNOWN, **options)
        ]

    return read


@pytest.mark.filterwarnings("ignore:The file is not in Unicode")
@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\nname;λ;D1\ncafé;4,5;2\nbig;1.250,0;3",
        "Plans, 2026\n,,\n\n name , Arrival Rate (λ) ,d_1,,\n"
        ' café , 4.5 ,2,,\n,,\nbig,"1,250.0",3\n\n',
        'name,LAMBDA,d1\ncafé,"4,5",2\nname,LAMBDA,d1\nbig,1\u00a0250,3.0\n',
    ],
)
def test_every_form_gives_the_clean_result(read, content):
    assert read(content) == [{"arrival_rate": [4.5, 1250], "d1": [2, 3]}, {"name": ["café", "big"]}]


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def test_a_workbook(read):
    plans = [
        ["Plans"],
        [],
        [None, "when", "λ", "D1", 2026],
        [None, datetime.date(2026, 3, 1), 1.125, 2, 7],
        [None, " soon ", "4,5", "3", 0.5],
    ]
    wanted = [
        {"arrival_rate": [1.125, 4.5], "d1": [2, 3]},
        {"when": ["2026-03-01", "soon"], "2026": ["7", "0.5"]},
    ]
    other = [["mu"], [9]]
    assert read(workbook(notes=[["hello"]], plans=plans, hidden=other)) == wanted
    assert read(workbook(other=other, plans=plans), sheet="plans") == wanted
    with pytest.raises(mf.InputError, match=r"'other', 'plans'.*--sheet"):
        read(workbook(other=other, plans=plans))


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("=1+1", "the cell is empty"),
        (datetime.date(2026, 5, 4), "'2026-05-04' is not a number"),
        (True, "'True' is not a number"),
        ("1,250", "'1,250' is ambiguous"),
    ],
)
def test_a_workbook_cell_that_is_no_number(read, cell, message):
    with pytest.raises(mf.InputError, match=rf"Row 2, column 2 \(mu\): {message}"):
        read(workbook(plans=[["d1", "mu"], [2, cell]]))


def test_code_pages(read):
    with pytest.warns(UserWarning, match="read as cp1253"):
        assert read("λ;μ\n1,5;9".encode("cp1253"))[0] == {
            "arrival_rate": [1.5],
            "service_rate": [9],
        }
    assert read("d1,n\n2,Łódź".encode("cp1250"), encoding="cp1250")[1] == {"n": ["Łódź"]}


@pytest.mark.parametrize("heading", ["id", "date", "repair cost", "region", "year", "data"])
def test_other_columns_pass_through_as_typed(read, heading):
    assert read(f"d1,{heading}\n2,007")[1] == {heading: ["007"]}


@pytest.mark.parametrize(
    "heading", ["arival_rate", "lamda", "service", "d3", "alfa", "mu (per hour)", "btea"]
)
def test_a_misspelt_parameter_is_refused(read, heading):
    with pytest.raises(mf.InputError, match=r"Row 1, column 2 .* looks like the parameter"):
        read(f"d1,{heading}\n2,7")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('d1,mu\n2,"1,250"', r"Row 2, column 2 \(mu\): '1,250' is ambiguous"),
        ("d1;mu\n2,5;1.250", "'1.250' is ambiguous"),
        ("d1,mu\n\n2,\n", r"Row 3, column 2 \(mu\): the cell is empty"),
        ("d1,mu\n2,#N/A", "'#N/A' is not a number"),
        ("d1,mu\n2,1.2.3", "'1.2.3' is not a number"),
        ("d1,mu\n2,4,5", "Row 2, column 3: '5' has no heading"),
        ("d1,mu,,n\n2,4,,a\n3,4,5,b,c", "Row 3, column 5"),
        ('d1,n\n2,"a\n3,b', "quote is never closed"),
        ("lambda,arrival_rate\n1,2", "arrival_rate is given twice"),
        ("d1,mu\n", "no rows"),
        ("n,d1\na,1\nb,2\nTotal,3", "Row 4, column 1: this row looks like a total"),
        ("name,d1\na\0b,2", "Row 2 holds a NUL"),
        ("", "No row names a parameter"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_place(read, content, message):
    with pytest.raises(mf.InputError, match=message):
        read(content)
