"""Rational transforms B(s) of a service time of mean 1."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._arrays import Array

MAX_PADE_DEGREE = 16


class Transform(NamedTuple):
    """(1 - B(s)) / s = alpha (sI - T)^-1 h, so that P(S > x) = alpha exp(Tx) h."""

    alpha: Array
    T: Array
    h: Array
    proper: bool  # whether B is the transform of a distribution

    def tail(self, s: float) -> float:
        """(1 - B(s)) / s."""
        return float(self.alpha @ np.linalg.solve(s * np.eye(len(self.h)) - self.T, self.h))

    def reachable(self) -> "Transform":
        """Without the phases that are never entered, whose poles B does not have."""
        used = self.alpha != 0
        while (new := (self.T[used] != 0).any(axis=0) & ~used).any():
            used = used | new
        return Transform(self.alpha[used], self.T[np.ix_(used, used)], self.h[used], self.proper)


def pade(numerator: int, denominator: int) -> Transform:
    """The Padé approximant R(s) / Q(s) of exp(-s) with these degrees: Akar and Arıkan's (24)."""

    def coefficient(degree: int, i: int) -> int:
        return math.factorial(max(numerator + denominator - i, 0)) * math.comb(degree, i)

    Q = [coefficient(denominator, i) for i in range(denominator + 1)]
    R = [coefficient(numerator, i) * (-1) ** i for i in range(denominator + 1)]
    companion = np.eye(denominator, k=-1)
    companion[:, -1] = [-q / Q[-1] for q in Q[:-1]]
    alpha = np.eye(denominator)[-1]
    h = np.array([(q - r) / Q[-1] for q, r in zip(Q[1:], R[1:], strict=True)])
    balance: Any = scipy.linalg.matrix_balance
    T, (scale, _) = balance(companion, permute=False, separate=True)
    return Transform(alpha, T, h / scale * scale[-1], False)


def erlang(stages: int) -> Transform:
    """(k / (s + k))^k for k stages: Akar and Arıkan's (23)."""
    T = stages * (np.eye(stages, k=1) - np.eye(stages))
    return Transform(np.eye(1, stages)[0], T, np.ones(stages), True)
