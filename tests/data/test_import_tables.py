import re

import numpy as np
import pytest

from keras_varmion.data import import_data, read_points
from keras_varmion.errors import DataError, FileError, VarmionError, VarmionWarning


def lines(*rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.fixture
def long(runs):
    rows = [
        (f"run{i + 5}", f"{x:.6f}", f"{y:.6f}", runs.k[i, j], runs.power[i], runs.u[i, j])
        for i in range(7)
        for j, (x, y) in enumerate(runs.points)
    ]
    return lines(("sample", "x", "y", "k", "power", "u"), *rows)


@pytest.fixture
def read(tmp_path):
    def write_and_import(text, encoding="utf-8", **options):
        (tmp_path / "runs.csv").write_bytes(text.encode(encoding))
        return import_data(tmp_path / "runs.csv", **options)

    return write_and_import


def german(text):
    return text.replace(",", ";").replace(".", ",")


def header(new):
    return lambda text: new + text[text.index("\n") :]


SAVED_AS = {
    "plain": str,
    "windows": lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": german,
    "grouped thousands": lambda text: re.sub(r";(\d)(\d{3},)", r";\1.\2", german(text)),
    "quoted decimal commas": lambda text: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', text),
    "tabs and decimal commas": lambda text: german(text).replace(";", "\t"),
    "spaces under a comment": lambda text: "# " + text.replace(",", "   "),
    "declared separator": lambda text: "sep=;\n" + german(text),
    "title": lambda text: "Study 12, 2024,,,,\nRuns,7\n\n" + text,
    "empty rows": lambda text: text.replace("\nrun7", "\n\n,,,,,\nrun7") + "\n \n",
    "trailing separator": lambda text: text.replace("\n", ",\n"),
    "capitals and units": header("Sample ID, X [mm] ,Y (mm),K (W/(m K)),POWER [1],Temperature [K]"),
    "row of units": header("case,x,y,k,power,u\n,m,m,W/m/K,W,°C"),
    "paraview": header('"run","Points:0","Points:1","k","power","u"'),
    "repeated header": lambda text: text.replace("\nrun9", "\nsample,x,y,k,power,u\nrun9", 1),
    "typographic minus": lambda text: text.replace(",-", ",−"),
    "row numbers": lambda text: "".join(
        f"{i or ''},{line}\n" for i, line in enumerate(text.splitlines())
    ),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_long_table_reads_the_same_however_it_was_saved(long, read, assert_runs, form):
    assert_runs(read(SAVED_AS[form](long)))


def test_encodings(long, read, assert_runs):
    text = long.replace(",u\n", ",u (°C)\n")
    assert_runs(read(text, "utf-16"))
    with pytest.warns(VarmionWarning, match="Windows-1252"):
        assert_runs(read(text, "cp1252"))


def test_rows_may_come_in_any_order(long, read, assert_runs, mesh):
    first, *rows = long.splitlines(keepends=True)
    assert_runs(read(first + "".join(np.random.default_rng(0).permutation(rows)), points=mesh))


def test_samples_may_differ_in_their_points(read):
    rows = [(i, x / (3 + i), i, 10 * i + x) for i in range(3) for x in range(4 + i)]
    data = read(lines(("job", "r", "m", "u"), *rows), sample="job", points="r")
    assert (data.weights > 0).sum(axis=1).tolist() == [4, 5, 6]
    assert data.solutions[2].tolist() == [20, 21, 22, 23, 24, 25]


def test_a_wide_table_has_a_row_for_each_sample(runs, read, assert_runs, tmp_path):
    np.savetxt(tmp_path / "points.txt", runs.points)
    names = ["power", *(f"k{j}" for j in range(20)), *(f"u[{j + 1}]" for j in range(20))]
    table = np.column_stack([runs.power, runs.k, runs.u])[:, ::-1]
    assert_runs(read(lines(names[::-1], *table), points=tmp_path / "points.txt"))
    with pytest.raises(DataError, match="a gap or a repeat after k6"):
        read(lines(names[::-1], *table).replace("k7,", "z,"), points=runs.points)


def test_a_count_is_not_an_input_but_a_measurement_of_the_same_name_is(read):
    text = lines(("case", "index", "ID", "u1", "u2"), ("a", 1, 0.5, 3, 4), ("b", 2, 0.7, 5, 6))
    assert list(read(text, points=[0, 1]).inputs) == ["ID"]
    with pytest.raises(DataError, match="line 5: 'B'.*is repeated"):
        read(text + "c,3,0.9,1,2\nB,4,0.9,1,2\n", points=[0, 1])


def test_node_numbers_order_rows_without_coordinates(read, tmp_path):
    rows = {"a": [(1, 7, 10), (2, 7, 20), (3, 7, 30)], "b": [(3, 8, 31), (1, 8, 11), (2, 8, 21)]}
    (tmp_path / "each").mkdir()
    for name, own in rows.items():
        (tmp_path / "each" / f"{name}.csv").write_text(lines(("Node ID", "m", "u"), *own))
    long = [(name, *row) for name, own in rows.items() for row in own]
    together = read(lines(("run", "node", "m", "u"), *long), points=[0, 1, 2])
    for data in (together, import_data(tmp_path / "each", points=[0, 1, 2])):
        assert data.solutions.tolist() == [[10, 20, 30], [11, 21, 31]]


def test_a_table_may_have_a_column_for_each_sample(runs, read):
    names = ["x", "y", *(f"{name}_{i}" for name in "ku" for i in range(7))]
    data = read(lines(names, *np.column_stack([runs.points, runs.k.T, runs.u.T])))
    np.testing.assert_allclose(data.solutions, runs.u, rtol=1e-6)
    np.testing.assert_allclose(data.inputs["k"], runs.k, rtol=1e-6)


def test_text_and_constant_columns_are_left_out_with_a_notice(long, read, assert_runs):
    text = header("sample,x,y,k,power,u,g,remark")(long.replace("\n", ",9.81,fine\n"))
    with pytest.warns(VarmionWarning) as notices:
        assert_runs(read(text))
    assert [str(notice.message).split(": ")[1] for notice in notices] == ["g.", "remark."]


@pytest.mark.parametrize("mark", ".,")
def test_a_mark_that_could_group_thousands_must_be_explained(read, mark):
    text = f"run;x;m;u\n1;0;5;1{mark}234\n1;1;5;7\n2;0;6;2{mark}500\n2;1;6;9\n"
    with pytest.raises(DataError, match=f"line 2, column 'u': '1{mark}234'.*--decimal"):
        read(text)
    assert read(text, decimal=mark).solutions[1, 0] == 2.5
    assert read(text, decimal=".,".replace(mark, "")).solutions[1, 0] == 2500


def cell(value):
    """Replace the last cell of line 4."""
    return lambda text: re.sub(r"\A((?:.*\n){3}.*[,;]).*", rf"\g<1>{value}", text)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (cell("n/a"), "line 4, column 'u': expected a finite number; got 'n/a'"),
        (cell("NaN"), "line 4, column 'u'.*'NaN'"),
        (cell("1_0"), "line 4, column 'u'.*'1_0'"),
        (cell(""), "line 4, column 'u'.*an empty cell"),
        (cell("1,5"), "line 4, has 7 cells.*decimal comma"),
        (cell('"1,5"'), "line 4.*one decimal mark"),
        (cell('"1,500"'), "line 4.*--decimal"),
        (lambda text: text + "Total,1,2,3,4,5\n", "line 142.*Remove that row"),
        (lambda text: text.replace("run6", "rnu6", 1), "line 22: 'rnu6'.*spelling"),
        (lambda text: text[: text.rindex("run11")], "run11 has 19 rows for the 20 points"),
        (lambda text: text[text.index("\n") :], "no header"),
        (header("job,x,y,k,power,u"), "--sample"),
        (header("sample,x,y,u,power,u"), "more than one column 'u'"),
        (header("sample,x,y,k,power,phi"), "It holds k, power, phi.*--solution"),
    ],
)
def test_a_wrong_table_gets_a_message_that_says_where(long, read, change, message):
    with pytest.raises(DataError, match=message):
        read(change(long))


@pytest.mark.parametrize("text", ["", "sample,x,y,k,u\n"])
def test_an_empty_table_says_so(read, text):
    with pytest.raises(FileError, match="no rows of numbers"):
        read(text)


def test_a_table_too_large_for_memory_is_refused(long, read, free_memory):
    free_memory(len(long))
    with pytest.raises(VarmionError, match="of memory.*NPZ"):
        read(long)


def test_one_column_of_decimal_commas_is_one_column(tmp_path):
    (tmp_path / "points.csv").write_text("x\n0,5\n1,25\n3\n")
    assert read_points(tmp_path / "points.csv").tolist() == [[0.5], [1.25], [3]]
