"""Default calls of `least_squares` on NIST's regressions, beside the certified values."""

import functools

from benchmarks.measures.clock import timed
from benchmarks.problems import nist
from benchmarks.runner import Options, Row, Run, Study, print_rows, solved_count
from torch_cnmge import least_squares


@functools.cache
def fits_in(folder: str) -> dict[str, nist.Fit]:
    return {fit.name: fit for fit in nist.load(folder)}


def measure(run: Run) -> dict:
    fit = fits_in(run.nist_dir)[run.problem]
    seconds, result = timed(
        lambda: least_squares(fit.residuals, fit.x0, seed=run.seed, progress=False)
    )
    # Terms of the same form may come in another order.
    ratios = result.stderr.sort().values / fit.stderr.sort().values
    return {
        "solved": fit.solved(result.fun),
        "success": result.success,
        "digits": -(ratios - 1).abs().max().log10(),  # Those of the worst standard error.
        "seconds": seconds,
        "evaluations": result.nfev,
    }


def report(rows: list[Row], options: Options) -> None:
    verdicts = {"solved": "Certified residual", "success": "Success", "digits": "Digits of stderr"}
    print_rows(rows, {"problem": "Fit", "seed": "Seed", **verdicts, "seconds": "Seconds"})
    accurate = sum(row.digits >= 3 for row in rows)
    print(
        f"Of {len(rows)}, {solved_count(rows)} are solved and {accurate} have errors to 3 digits.\n"
    )


STUDY = Study(
    measure,
    report,
    problems=lambda options: fits_in(options.nist_dir),
    seeds=[0],
    settings={"--nist-dir": {"required": True, "help": "the folder of NIST's .dat files"}},
    warm_up=measure,
)
