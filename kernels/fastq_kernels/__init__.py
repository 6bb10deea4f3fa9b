"""The numba kernels under fastq: arrays in, arrays and a status out.

`tiles` describes the memory layout that they share.
"""
