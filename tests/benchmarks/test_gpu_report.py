"""The report that the owner of a card sends back."""

import pytest

from benchmarks import gpu_report


def test_a_problem_that_fails_is_reported_without_its_path_and_spares_the_rest(
    tmp_path, monkeypatch
):
    def broken(like, scale):
        raise RuntimeError(f"no kernel in {gpu_report.ROOT}")

    monkeypatch.setattr(gpu_report, "PROBLEMS", (broken, gpu_report.wells))
    out = tmp_path / "report.md"
    status = gpu_report.main(["--device=cpu", "--no-tests", "--scale=1e-5", f"--out={out}"])
    text = out.read_text()
    assert status == 1 and "no kernel in ..." in text and str(gpu_report.ROOT) not in text
    assert text.count("-0.305428") == 4  # The lower well, in two types and on two "devices".


def test_a_device_that_torch_lacks_is_refused(capsys):
    with pytest.raises(SystemExit):
        gpu_report.main(["--device=cuda:99"])
    assert "DEVICE=cpu" in capsys.readouterr().err
