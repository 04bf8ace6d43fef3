"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets, as problems.

The files (``Misra1a.dat`` and so on) are read from a folder. They are published at
https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml. Each problem is the residual sum of
squares, from "Start 1", with no box.
"""

import codecs
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, atan, cos, exp, sin

from torch_cnmge.suite import Problem


@dataclass(frozen=True, eq=False)
class Fit(Problem):
    """A regression. It counts as solved within a millionth of the certified residual."""

    residuals: Callable[[Tensor], Tensor]
    stderr: Tensor  # (n,) as certified

    @property
    def target(self) -> float:
        return self.f_best * (1 + 1e-6) + 1e-18


def _saturation(x, b1, b2):
    return b1 * (1 - exp(-b2 * x))


def _chwirut(x, b1, b2, b3):
    return exp(-b1 * x) / (b2 + b3 * x)


def _lanczos(x, b1, b2, b3, b4, b5, b6):
    return b1 * exp(-b2 * x) + b3 * exp(-b4 * x) + b5 * exp(-b6 * x)


def _gauss(x, b1, b2, b3, b4, b5, b6, b7, b8):
    return b1 * exp(-b2 * x) + b3 * exp(-(((x - b4) / b5) ** 2)) + b6 * exp(-(((x - b7) / b8) ** 2))


def _cubic_ratio(x, b1, b2, b3, b4, b5, b6, b7):
    return (b1 + x * (b2 + x * (b3 + x * b4))) / (1 + x * (b5 + x * (b6 + x * b7)))


def _enso(x, b1, b2, b3, b4, b5, b6, b7, b8, b9):
    turns = 2 * math.pi * x
    cycles = ((turns / 12, b2, b3), (turns / b4, b5, b6), (turns / b7, b8, b9))
    return b1 + sum(even * cos(angle) + odd * sin(angle) for angle, even, odd in cycles)


# Each model takes the predictors (observations,), then the parameters (..., 1).
MODELS: dict[str, Callable[..., Tensor]] = {
    "Bennett5": lambda x, b1, b2, b3: b1 * (b2 + x) ** (-1 / b3),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda x, b1, b2: b1 * x**b2,
    "ENSO": _enso,
    "Eckerle4": lambda x, b1, b2, b3: b1 / b2 * exp(-0.5 * ((x - b3) / b2) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _cubic_ratio,
    "Kirby2": lambda x, b1, b2, b3, b4, b5: (b1 + x * (b2 + x * b3)) / (1 + x * (b4 + x * b5)),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda x, b1, b2, b3, b4: b1 * x * (x + b2) / (x * (x + b3) + b4),
    "MGH10": lambda x, b1, b2, b3: b1 * exp(b2 / (x + b3)),
    "MGH17": lambda x, b1, b2, b3, b4, b5: b1 + b2 * exp(-x * b4) + b3 * exp(-x * b5),
    "Misra1a": _saturation,
    "Misra1b": lambda x, b1, b2: b1 * (1 - (1 + b2 * x / 2) ** -2),
    "Misra1c": lambda x, b1, b2: b1 * (1 - (1 + 2 * b2 * x) ** -0.5),
    "Misra1d": lambda x, b1, b2: b1 * b2 * x / (1 + b2 * x),
    "Nelson": lambda x1, x2, b1, b2, b3: b1 - b2 * x1 * exp(-b3 * x2),
    "Rat42": lambda x, b1, b2, b3: b1 / (1 + exp(b2 - b3 * x)),
    "Rat43": lambda x, b1, b2, b3, b4: b1 / (1 + exp(b2 - b3 * x)) ** (1 / b4),
    "Roszman1": lambda x, b1, b2, b3, b4: b1 - b2 * x - atan(b3 / (x - b4)) / math.pi,
    "Thurber": _cubic_ratio,
}


def load(folder: str | Path) -> list[Fit]:
    """Read every ``.dat`` file in `folder`, in order of name."""
    paths = sorted(path for path in Path(folder).glob("*") if path.suffix.lower() == ".dat")
    if not paths:
        raise ValueError(f"No .dat files in {folder}. Give the folder of NIST's regression files.")
    return [read(path) for path in paths]


def read(path: str | Path) -> Fit:
    """Read one file, and check that its model gives its certified residual."""
    try:
        return _parse(_decode(Path(path).read_bytes()))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} is not an intact NIST regression file: {error}") from error


def _decode(raw: bytes) -> str:
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only the prose can hold bytes outside ASCII, and it is not used.
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return "\n".join(" ".join(line.split()) for line in text.rstrip("\x1a").splitlines())


def _field(text: str, label: str) -> str:
    match = re.search(rf"^{label}: (\S+)", text, re.MULTILINE)
    if match is None:
        raise ValueError(f"it has no line '{label}:'")
    return match[1]


def _columns(lines: list[str]) -> Tensor:
    rows = [[float(word) for word in line.split()] for line in lines if line]
    if not rows:
        raise ValueError("a table of numbers is missing")
    return torch.tensor(rows, dtype=torch.float64).T.contiguous()


def _parse(text: str) -> Fit:
    name = _field(text, "Dataset Name")
    if name not in MODELS:
        raise ValueError(f"no model is known for the data set {name!r}")
    model = MODELS[name]
    residual = float(_field(text, "Residual Sum of Squares"))
    start, _, certified, stderr = _columns(re.findall(r"^b\d+ ?= ?(.*)", text, re.MULTILINE))
    response, *predictors = _columns(text.rpartition("\nData:")[2].splitlines()[1:])
    expected = int(_field(text, "Number of Observations"))
    if len(response) != expected:
        raise ValueError(f"it holds {len(response)} of its {expected} observations")
    if name == "Nelson":
        response = response.log()

    def residuals(b: Tensor) -> Tensor:
        return model(*(x.to(b) for x in predictors), *b[..., None].unbind(-2)) - response.to(b)

    def fun(b: Tensor) -> Tensor:
        return residuals(b).square().sum(-1)

    # The parameters are printed to 11 digits, which alone leaves Lanczos1 a residual of 4e-21.
    found = float(fun(certified))
    if not math.isclose(found, residual, rel_tol=1e-8, abs_tol=1e-19):
        raise ValueError(f"the certified parameters give the residual {found}, not {residual}")
    source = "NIST StRD certified value"
    return Fit(name, None, fun, start.clone(), None, residual, source, residuals, stderr)
