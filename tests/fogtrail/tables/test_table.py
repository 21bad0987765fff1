import gzip
import io
import zipfile

import pytest

from fogtrail.errors import InputError
from fogtrail.tables.archives import unpacked
from fogtrail.tables.headings import heading, mebibytes, megabits_per_s, metres, seconds
from fogtrail.tables.source import SourceFile
from fogtrail.tables.table import open_table


def read(text, needed=()):
    source = SourceFile("file")
    table = open_table(text, source)
    return table.header, list(table.rows(needed)), " ".join(source.notes())


def numbers(text):
    table = open_table(text, SourceFile("file"))
    return [table.numbers(1)(cells[1]) for cells in table.rows()]


@pytest.mark.parametrize(
    "text",
    [
        "a (s),b (m)\n1,2\n3,4\n",
        "A title\n# a comment\n\na;b\ns;m\n1;2\n\n;\n3;4\nTotal;6\n",
        '"a\n(s)","b\n(m)"\n1,2\n3,4\n',
        "a (s)\tb (m)\t\ns\tm\t\n1\t2\t\na (s)\tb (m)\t\n3\t4\t\n",
        "```\na (s)|b (m)\n1|2\n#5|6\n3|4\n```\n",
    ],
)
def test_what_stands_around_the_rows_is_left_out(text):
    header, rows, _ = read(text)
    assert (header, [row[:2] for row in rows]) == (["a (s)", "b (m)"], [["1", "2"], ["3", "4"]])


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["0,5", "1,250", "\u22122,5E-1"], [0.5, 1.25, -0.25]),
        (["1,234.5", "2,000", "(7)"], [1234.5, 2000, -7]),
        (["1.234,5", "2.000", "7-"], [1234.5, 2000, -7]),
        (["1\u202f234", "1'234'567", "12,34,567.5"], [1234, 1234567, 1234567.5]),
        (["1.234", "5.678"], [1.234, 5.678]),
    ],
)
def test_a_number_is_read_as_its_column_is_spelled(cells, values):
    assert numbers("n;value\n" + "".join(f"{n};{cell}\n" for n, cell in enumerate(cells))) == values


def test_other_columns_settle_a_thousand_or_else_it_is_refused():
    assert numbers("t;v\n0.5;1,250\n") == [1250]
    assert numbers("t;v\n0,5;1,250\n") == [1.25]
    for text in ("t;v\n1;950\n2;1,250\n", "t;v\n1;950\n2;1.250\n"):
        with pytest.raises(InputError, match=r"line 3: .* thousands or a fraction"):
            numbers(text)


@pytest.mark.parametrize(
    ("name", "units", "stem", "scale"),
    [
        ("Range in km", metres, "range", 1000),
        ("radiusFt", metres, "radius", 0.3048),
        ("Time [µs]", seconds, "time", 1e-6),
        ("RAM (GiB)", mebibytes, "ram", 1024),
        ("rate (MB/s)", megabits_per_s, "rate", 8),
        ("rate_Mb/s", megabits_per_s, "rate", 1),
        ("RATE_KBPS", megabits_per_s, "rate", 1e-3),
        ("bits_per_second", megabits_per_s, "", 1e-6),
        ("range (leagues)", metres, "range", None),
    ],
)
def test_units_in_headings(name, units, stem, scale):
    title = heading(name, units)
    assert (title.stem, title.scale) == (stem, scale)


def test_stray_quotes_swallow_no_rows_even_in_pairs():
    _, rows, notes = read('n,v,note\n1,5,"north\n2,6,\n3,7,a 2 inch nail"\n4,8,\n')
    assert [row[0] for row in rows] == ["1", "2", "3", "4"]
    assert "line 2" in notes


def test_a_quoted_cell_may_hold_line_breaks():
    _, rows, notes = read('n,note,v\n1,"two,\nlines",5\n2,,6\n')
    assert (rows, notes) == ([["1", "two, lines", "5"], ["2", "", "6"]], "")


@pytest.mark.parametrize(
    ("above", "last", "is_cut"),
    [
        ("8.1200 8.1210 8.1221", "8.1", True),
        ("8.1912 8.19135", "8.1", True),
        ("8.19135", "8.1", True),
        ("-0.25 0.12 -0.5", "-", True),
        ("1740000001 1740000002", "174000", True),
        ("09:00:01.5 09:00:02.5", "09:00", True),
        ("8.1948 8.1954", "8.196", False),
        ("120 110 100", "90", False),
    ],
)
def test_a_last_cell_that_is_cut_short(above, last, is_cut):
    text = "n,v\n" + "\n".join(f"1,{cell}" for cell in [*above.split(), last])
    assert (read(text, needed=[1])[1][-1][1] != last, "cut short" in read(text)[2]) == (is_cut, is_cut)
    assert read(text)[1][-1] == ["1", "" if is_cut else last]
    assert read(text + "\n", needed=[1])[1][-1][1] == last


def zipped(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return data.getvalue()


def test_archives():
    source = SourceFile("file")
    assert unpacked(zipped({"meta/time.csv": "a", "__MACOSX/._b.csv": "c", "b.csv": "b"}), source, 1) == b"b"
    with pytest.raises(InputError, match=r"2 files \(a\.csv, b\.csv\)"):
        unpacked(zipped({"a.csv": "a", "b.csv": "b"}), source, 1)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        unpacked(gzip.compress(bytes(2 << 20)), source, 1)
