"""NIST's 27 nonlinear regressions, with their starts and certified results. data/README.md has the credit."""

import pathlib
import re
from typing import Any, NamedTuple

import numpy as np

DATA = pathlib.Path(__file__).parent / "data" / "nist"


def _rise(xp: Any, b: Any, x: Any) -> Any:
    return b[0] * (1 - xp.exp(-b[1] * x))


def _chwirut(xp: Any, b: Any, x: Any) -> Any:
    return xp.exp(-b[0] * x) / (b[1] + b[2] * x)


def _three_decays(xp: Any, b: Any, x: Any) -> Any:
    return sum(b[i] * xp.exp(-b[i + 1] * x) for i in (0, 2, 4))


def _two_peaks(xp: Any, b: Any, x: Any) -> Any:
    return b[0] * xp.exp(-b[1] * x) + sum(b[i] * xp.exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))


def _rational(xp: Any, b: Any, x: Any) -> Any:
    degree = len(b) // 2
    return sum(b[k] * x**k for k in range(degree + 1)) / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))


def _enso(xp: Any, b: Any, x: Any) -> Any:
    waves = (12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])
    return b[0] + sum(c * xp.cos(2 * np.pi * x / period) + s * xp.sin(2 * np.pi * x / period) for period, c, s in waves)


MODELS = {
    **dict.fromkeys(("Misra1a", "BoxBOD"), _rise),
    **dict.fromkeys(("Chwirut1", "Chwirut2"), _chwirut),
    **dict.fromkeys(("Lanczos1", "Lanczos2", "Lanczos3"), _three_decays),
    **dict.fromkeys(("Gauss1", "Gauss2", "Gauss3"), _two_peaks),
    **dict.fromkeys(("Kirby2", "Hahn1", "Thurber"), _rational),
    "ENSO": _enso,
    "Misra1b": lambda xp, b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda xp, b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda xp, b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "DanWood": lambda xp, b, x: b[0] * x ** b[1],
    "Nelson": lambda xp, b, time, heat: b[0] - b[1] * time * xp.exp(-b[2] * heat),
    "MGH09": lambda xp, b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda xp, b, x: b[0] * xp.exp(b[1] / (x + b[2])),
    "MGH17": lambda xp, b, x: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "Roszman1": lambda xp, b, x: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / np.pi,
    "Rat42": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Rat43": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Eckerle4": lambda xp, b, x: b[0] / b[1] * xp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Bennett5": lambda xp, b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
}
"""Each takes NumPy or jax.numpy, the parameters, and the predictors."""


class Regression(NamedTuple):
    name: str
    starts: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    """The certified parameters, and their standard errors."""
    response: np.ndarray
    predictors: np.ndarray

    @classmethod
    def read(cls, name: str) -> "Regression":
        text = (DATA / f"{name}.dat").read_text()
        table = np.loadtxt(re.findall(r"^\s*b\d+ =(.*)", text, re.M)).T
        first_line = int(re.search(r"Data\s+\(lines\s+(\d+)", text)[1])
        columns = np.loadtxt(text.splitlines()[first_line - 1 :]).T
        # Nelson's model is of the logarithm.
        response = np.log(columns[0]) if "log[y]" in text else columns[0]
        return cls(name, table[:2], table[2], table[3], response, columns[1:])

    def residuals(self, xp: Any, b: Any) -> Any:
        return MODELS[self.name](xp, b, *self.predictors) - self.response

    def digits(self, b: Any) -> float:
        """How many digits of the worst parameter agree with the certified one, which has eleven."""
        return float(-np.log10(max(np.abs(np.asarray(b) / self.values - 1).max(), 1e-11)))
