"""The public names, and the direction of imports."""

import ast
from pathlib import Path

import pytest

import fastq as fq

ROOT = Path(__file__).parent.parent
LAYERS = [
    ["_errors"],
    ["_arrays", "_extras", "_storage"],
    ["_batch"],
    ["_distributions"],
    ["_processes"],
    ["_matching", "_traces"],
    ["_queues"],
    ["_rational", "_series", "_simulation"],
    ["_trace_fitting", "_networks"],
    ["fit", "_sweeps"],
    ["_files", "_warmup"],
    ["plot", "_plots", "_cli", "__main__"],
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}


def test_every_public_name_loads():
    assert all(getattr(fq, name) is not None for name in fq.__all__)
    assert {name for names in fq._HOMES.values() for name in names} <= set(fq.__all__)
    with pytest.raises(AttributeError, match="Qeueu"):
        _ = fq.Qeueu


def test_imports_run_one_way():
    for path in (ROOT / "fastq").rglob("*.py"):
        parts = path.relative_to(ROOT / "fastq").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if (
                isinstance(node, ast.ImportFrom)
                and node.level == len(parts)
                and node.module
                and parts[0] in RANK
            ):
                assert RANK[node.module.split(".")[0]] <= RANK[parts[0]], (path, node.module)
    for path in (ROOT / "kernels").rglob("*.py"):
        assert "import fastq\n" not in path.read_text() and "from fastq." not in path.read_text()
