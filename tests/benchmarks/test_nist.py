import pytest
import torch

from benchmarks.problems import nist

# Made-up data in NIST's layout: y = 2 x², but for one residual of 0.5.
TEXT = """\
Dataset Name:  DanWood           (DanWood.dat)
Data:          1 Response Variable
        Start 1     Start 2           Parameter     Standard Deviation
  b1 =   1           0.7           2.0E+00  1.0E-02
  b2 =   3           4             2.0E+00  1.0E-02

Residual Sum of Squares:                    2.5E-01
Number of Observations:                            3

Data:  y              x
      2.5E0        1E0
      8E0          2E0
      18E0         3E0
"""


@pytest.mark.parametrize(
    ("encoding", "newline"), [("ascii", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_fit_starts_from_start_1_and_is_solved_within_a_millionth(tmp_path, encoding, newline):
    (tmp_path / "fit.dat").write_text(TEXT, encoding=encoding, newline=newline)
    (fit,) = nist.load(tmp_path)
    assert fit.x0.tolist() == [1, 3]
    points = torch.tensor([[1.0, 3.0], [2.0, 2.0]], dtype=torch.float64)
    assert fit.fun(points).tolist() == pytest.approx([1.5**2 + 9**2, 0.25])
    assert fit.solved(0.25 * (1 + 9e-7))
    assert not fit.solved(0.25 * (1 + 2e-6))


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("18E0         3E0", "", "2 of its 3 observations"),
        ("2.5E0", "2.6E0", "certified parameters give"),
        ("DanWood ", "Other ", "no model"),
    ],
)
def test_damaged_file_is_named_with_the_reason(tmp_path, old, new, reason):
    (tmp_path / "fit.dat").write_text(TEXT.replace(old, new))
    with pytest.raises(ValueError, match=rf"fit\.dat.*{reason}"):
        nist.load(tmp_path)
