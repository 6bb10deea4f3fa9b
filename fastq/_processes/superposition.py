"""The merged stream of independent sources."""

import math
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from fastq_kernels import tiles

from .._arrays import Array, check_states, joint_shape
from .._batch import run
from .._errors import InvalidModelError
from .markovian import RAP, from_matrices
from .renewal import matrix_form


def _lumped(source: RAP, copies: int) -> tuple[Array, Array]:
    """D0 and D1 of identical sources, whose state is how many of them are in each phase."""
    order = source.states
    if copies == 1 or order == 1:
        return copies * source._D0, copies * source._D1
    phases = np.array(list(combinations_with_replacement(range(order), copies)))
    position = {tuple(row): n for n, row in enumerate(phases.tolist())}
    moves = [
        (n, position[tuple(sorted([*row[:k], j, *row[k + 1 :]]))], row[k], j, row.count(row[k]))
        for row, n in position.items()
        for k in map(row.index, set(row))
        for j in range(order)
    ]
    start, end, i, j, sources = np.array(moves).T
    matrices = np.zeros((2, *source.shape, len(phases), len(phases)))
    places: Any = ..., start, end
    np.add.at(matrices, places, sources * np.stack([source.D0, source.D1])[..., i, j])
    return matrices[0], matrices[1]


def _kron_sums(A0: Array, A1: Array, B0: Array, B1: Array) -> tuple[Array, Array]:
    return tiles.kron_sum(A0, B0), tiles.kron_sum(A1, B1)


def superpose(*processes: Any) -> RAP:
    """The process of all the events of independent sources: a MAP, or a RAP if any source is one.

    Sources with equal matrices are lumped, so k copies of n states need binomial(k + n - 1, k).
    A distribution means its renewal process.
    """
    if not processes:
        raise InvalidModelError("superpose needs at least one process")
    sources: list[RAP] = []
    copies: list[int] = []
    for n, given in enumerate(processes):
        source = matrix_form(given, f"processes[{n}]")
        # A superposition brings its own sources, so that they lump with the others.
        for part, count in getattr(source, "_sources", [(source, 1)]):
            for k, known in enumerate(sources):
                if np.array_equal(known.D0, part.D0) and np.array_equal(known.D1, part.D1):
                    copies[k] += count
                    break
            else:
                sources.append(part)
                copies.append(count)
    groups = list(zip(sources, copies, strict=True))
    shape = joint_shape(**{f"source {n}": source.shape for n, source in enumerate(sources)})
    states = math.prod(math.comb(k + source.states - 1, k) for source, k in groups)
    check_states(states, shape, "the superposition")
    D0, D1 = _lumped(*groups[0])
    for group in groups[1:]:
        operands = [(matrix, 2) for matrix in (D0, D1, *_lumped(*group))]
        D0, D1 = run(_kron_sums, shape, operands, order=states)
    merged = from_matrices(D0, D1, all(source._markov for source in sources))
    vars(merged)["_sources"] = groups
    return merged
