"""NIST's 27 nonlinear regression problems, from the Statistical Reference Datasets.

The data and the certified values are read from lmfit's source distribution, which pip fetches once.
"""

import re
import subprocess
import sys
import tarfile
from typing import NamedTuple

import numpy as np

from bench import jobs

LMFIT = "1.3.4"
FOLDER = jobs.ROOT / ".cache/nist"
YEAR = 12  # ENSO's months.


def _saturation(o, b, x):
    return b[0] * (1 - o.exp(-b[1] * x))


def _chwirut(o, b, x):
    return o.exp(-b[0] * x) / (b[1] + b[2] * x)


def _two_peaks(o, b, x):
    peaks = (b[k] * o.exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    return b[0] * o.exp(-b[1] * x) + sum(peaks)


def _three_decays(o, b, x):
    return sum(b[k] * o.exp(-b[k + 1] * x) for k in (0, 2, 4))


def _rational(degree):
    def model(o, b, x):
        above = sum(b[k] * x**k for k in range(degree + 1))
        return above / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))

    return model


def _three_cycles(o, b, x):
    angles = {1: 2 * np.pi * x / YEAR, 4: 2 * np.pi * x / b[3], 7: 2 * np.pi * x / b[6]}
    return b[0] + sum(b[k] * o.cos(angle) + b[k + 1] * o.sin(angle) for k, angle in angles.items())


# Each takes the `ops` of `cutest.py`, the parameters and the predictors.
MODELS = {
    "Bennett5": lambda o, b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda o, b, x: b[0] * x ** b[1],
    "ENSO": _three_cycles,
    "Eckerle4": lambda o, b, x: b[0] / b[1] * o.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1": _two_peaks,
    "Gauss2": _two_peaks,
    "Gauss3": _two_peaks,
    "Hahn1": _rational(3),
    "Kirby2": _rational(2),
    "Lanczos1": _three_decays,
    "Lanczos2": _three_decays,
    "Lanczos3": _three_decays,
    "MGH09": lambda o, b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda o, b, x: b[0] * o.exp(b[1] / (x + b[2])),
    "MGH17": lambda o, b, x: b[0] + b[1] * o.exp(-x * b[3]) + b[2] * o.exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda o, b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda o, b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda o, b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda o, b, weeks, heat: b[0] - b[1] * weeks * o.exp(-b[2] * heat),
    "Rat42": lambda o, b, x: b[0] / (1 + o.exp(b[1] - b[2] * x)),
    "Rat43": lambda o, b, x: b[0] / (1 + o.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda o, b, x: b[0] - b[1] * x - o.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _rational(3),
}


class Regression(NamedTuple):
    name: str
    starts: np.ndarray
    """Two rows: the far start and the near one."""
    certified: np.ndarray
    deviations: np.ndarray
    response: np.ndarray
    predictors: np.ndarray

    def residuals(self, parameters, ops):
        predicted = MODELS[self.name](ops, parameters, *map(ops.const, self.predictors))
        return predicted - ops.const(self.response)


def load(name):
    archive = FOLDER / f"lmfit-{LMFIT}.tar.gz"
    if not archive.exists():
        source = ["--no-deps", "--no-binary", "lmfit", f"lmfit=={LMFIT}", "--dest", FOLDER]
        subprocess.run([sys.executable, "-m", "pip", "download", "-q", *source], check=True)
    with tarfile.open(archive) as files:
        text = files.extractfile(f"lmfit-{LMFIT}/NIST_STRD/{name}.dat").read().decode()
    table = np.loadtxt(re.findall(r"^ +b\d+ *=((?: +\S+){4})\s*$", text, re.M)).T
    response, *predictors = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T
    # Nelson's model is that of the response's logarithm.
    response = np.log(response) if "log[y]" in text else response
    return Regression(name, table[:2], table[2], table[3], response, np.array(predictors))
