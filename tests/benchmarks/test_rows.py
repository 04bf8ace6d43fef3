import math

import numpy as np
import pytest

from benchmarks.runner import Row, Run
from benchmarks.runner.rows import RowFile


def test_a_run_resumes_after_a_row_cut_short(tmp_path):
    path = tmp_path / "new" / "rows.jsonl"
    RowFile(path).add(Run(n=1, cap=math.inf), {"note": "a, b\nc"})
    with path.open("a") as file:
        file.write('{"run": {"n": 2}, "result": {"note": "interr')
    rows = RowFile(path)
    assert Run(cap=math.inf, n=1) in rows
    assert Run(n=2) not in rows
    rows.add(Run(n=2), {"solved": np.True_})
    rows = RowFile(path)
    assert rows[Run(n=1, cap=math.inf)] == Row(n=1, cap=math.inf, note="a, b\nc")
    assert rows[Run(n=2)].solved is True


@pytest.mark.parametrize("content", ["other,columns\n1,2\n", "one unfinished line"])
def test_a_file_of_something_else_is_refused_and_left_whole(tmp_path, content):
    path = tmp_path / "rows.csv"
    path.write_text(content)
    with pytest.raises(ValueError, match="Use another file"):
        RowFile(path)
    assert path.read_text() == content
