"""The codes that kernels return, one for each model."""

OK = 0
UNSTABLE = 1
NOT_CONVERGED = 2
ILL_CONDITIONED = 3
NOT_UNIQUE = 4
INVALID = 5
