"""The report that the owner of a card sends back."""

import pytest

from benchmarks.studies import gpu_report


def test_a_problem_that_fails_is_reported_without_its_path_and_spares_the_rest(
    command, tmp_path, monkeypatch
):
    def broken(like, scale):
        raise RuntimeError(f"no kernel in {gpu_report.ROOT}")

    monkeypatch.setitem(gpu_report.PROBLEMS, "broken", broken)
    out = tmp_path / "report.md"
    options = "--device=cpu", "--no-tests", "--scale=1e-5", f"--markdown={out}"
    status = command("gpu_report", *options, "--problems", "broken", "wells")
    text = out.read_text()
    assert status == 1 and "no kernel in ..." in text and str(gpu_report.ROOT) not in text
    assert text.count("-0.305428") == 4  # The lower well, in two types and on two "devices".


def test_a_device_that_torch_lacks_is_refused(command, capsys):
    with pytest.raises(SystemExit):
        command("gpu_report", "--device=cuda:99")
    assert "DEVICE=cpu" in capsys.readouterr().err
