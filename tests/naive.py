"""Slow and obvious versions of what the product computes."""

import functools

import mpmath
import numpy as np
from scipy import integrate, stats


def stationary(A):
    """The left null vector of A that sums to one."""
    n = len(A)
    return np.linalg.solve(np.vstack([A.T[:-1], np.ones(n)]), np.eye(n)[-1])


def md1_waiting_sf(rate, x):
    """Erlang's formula for unit service, whose terms alternate, in many digits."""
    with mpmath.workdps(60 + int(x)):
        x, rate = mpmath.mpf(x), mpmath.mpf(rate)
        terms = (
            (rate * (k - x)) ** k / mpmath.factorial(k) * mpmath.exp(rate * (x - k))
            for k in range(int(x) + 1)
        )
        return float(1 - (1 - rate) * sum(terms))


def mg1_waiting_sf(rate, mean, lst, x):
    """Numerical inversion of the Pollaczek-Khinchine transform, in many digits."""
    with mpmath.workdps(70):
        rate = mpmath.mpf(rate)
        idle = 1 - rate * mean.numerator / mean.denominator
        return float(
            mpmath.invertlaplace(
                lambda s: 1 / s - idle / (s - rate + rate * lst(s)), x, method="cohen"
            )
        )


def departure_map(D0, D1, S0, S1, capacity):
    """The departures of MAP/MAP/1/capacity as one MAP on (length, arrival phase, service phase)."""
    Ia, Is = np.eye(len(D0)), np.eye(len(S0))
    busy, full = np.diag(np.arange(capacity + 1) > 0), np.diag(np.arange(capacity + 1) == capacity)
    hidden = (
        np.kron(np.eye(capacity + 1), np.kron(D0, Is))
        + np.kron(np.eye(capacity + 1, k=1) + full, np.kron(D1, Is))
        + np.kron(busy, np.kron(Ia, S0))
    )
    return hidden, np.kron(np.eye(capacity + 1, k=-1), np.kron(Ia, S1))


def interval_covariances(D0, D1, lags):
    time = np.linalg.inv(-D0)
    P = time @ D1
    pi = stationary(P - np.eye(len(P)))
    means = time.sum(axis=1)
    return np.array(
        [pi @ time @ np.linalg.matrix_power(P, k) @ means - (pi @ means) ** 2 for k in lags]
    )


def mg1_length_pmf(rate, law, top):
    """P(N = n) of M/G/1 for n <= top, by level crossing."""

    def more_than(k):
        low, high = (stats.gamma(k + 1, scale=1 / rate).ppf(q) for q in (1e-16, 1 - 1e-16))
        times = np.geomspace(low, high, 2001)
        times = np.unique(np.append(times, np.clip(law.support()[0], low, high)))
        return integrate.simpson(
            stats.gamma.pdf(times, k + 1, scale=1 / rate) * law.sf(times), x=times
        )

    more = np.array([more_than(k) for k in range(top + 1)])
    pmf = np.zeros(top + 1)
    pmf[0] = 1 - rate * law.mean()
    for n in range(1, top + 1):
        pmf[n] = (pmf[0] * more[n - 1] + pmf[1:n] @ more[n - 1 : 0 : -1]) / (1 - more[0])
    return pmf


def variances_by_u_vectors(A, B0, B, C0, x, last):
    """Yeh and Chang's (16) to (26) as printed, on power series in s that end at s^2.

    The blocks are E[T^j; step] for j = 0, 1, 2, and x is the list of stationary rows.
    """
    sign = np.array([1, -1, 0.5])
    A, B = (
        [np.einsum("j,jab->jab", sign, block) for block in np.swapaxes(X, 0, 1)] for X in (A, B)
    )
    B0, C0 = (np.einsum("j,jab->jab", sign, X) for X in (B0, C0))
    A, B = A + [0 * A[0]] * last, [B0, *B] + [0 * B[0]] * last
    A_all, B_all = sum(A), sum(B[1:])

    def times(M, u):
        return np.array([sum(M[i] @ u[j - i] for i in range(j + 1)) for j in range(3)])

    def e(size):
        return np.outer([1, 0, 0], np.ones(size))

    m, k = C0.shape[1:]

    @functools.cache
    def U(q, r):
        if r == 0:
            return e(m if q else k)
        busy = U(r + 1, r - 1)
        if q > r:
            return times(A_all, busy)
        if q == 0:
            rest = B_all - sum(B[1:r], 0 * B_all)
            return sum(times(B[v], U(v, r - 1)) for v in range(r)) + times(rest, busy)
        rest = A_all - sum(A[: r - q + 1])
        steps = (times(C0 if q + v == 1 else A[v], U(q + v - 1, r - 1)) for v in range(r - q + 1))
        return sum(steps) + times(rest, busy)

    variances = []
    for n in range(1, last + 1):
        D = sum(U(i, n) @ x[i] for i in range(n + 1)) + U(n + 1, n) @ sum(x[n + 1 :])
        variances.append(2 * D[2] - D[1] ** 2)
    return np.array(variances)


def light_traffic_tables(pi, alpha, beta, order):
    """Girish and Hu's (12) and (13), corrected: w[k, m] and t[k, m] as rows over the states."""
    w, t = np.zeros((2, order + 1, order + 1, len(pi)))
    w[0, 0] = t[0, 0] = pi
    for m in range(1, order + 1):
        for k in range(m, 0, -1):
            for n in range(m - k):
                w[k, m] += t[k + 1 + n, m] @ alpha[n]
            for n in range(k + 1):
                t[k, m] += beta[k - n] * w[n, m - k + n]
    return w, t
