import pytest

from benchmarks.rows import RowFile, read_rows


def test_a_run_resumes_after_a_row_cut_short(tmp_path):
    path = tmp_path / "new" / "rows.csv"
    RowFile(path, ["n"], ["note"]).add({"n": 1, "note": "a, b\nc"})
    with path.open("a") as file:
        file.write("2,interr")
    rows = RowFile(path, ["n"], ["note"])
    assert {"n": 1} in rows
    assert {"n": 2} not in rows
    rows.add({"n": 2, "note": "whole"})
    assert read_rows(path) == [{"n": "1", "note": "a, b c"}, {"n": "2", "note": "whole"}]


@pytest.mark.parametrize("content", ["other,columns\n1,2\n", "one unfinished line"])
def test_a_file_of_something_else_is_refused_and_left_whole(tmp_path, content):
    path = tmp_path / "rows.csv"
    path.write_text(content)
    with pytest.raises(ValueError, match="Use another file"):
        RowFile(path, ["n"], ["note"])
    assert path.read_text() == content
