"""The public names, and the direction of imports."""

import ast
from pathlib import Path

import pytest

import fastq as fq

ROOT = Path(__file__).parent.parent
LAYERS = [
    ["_errors"],
    ["_arrays", "_extras", "_storage", "_threads"],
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


def imported(path):
    """The parts of fastq that a file imports, at its top or inside a function."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, module = getattr(node, "level", 0), getattr(node, "module", None)
            start = package[: len(package) + 1 - level] if level else ()
            for alias in node.names:
                parts = ".".join(filter(None, (*start, module, alias.name))).split(".")
                if parts[0] == "fastq" and parts[1:] not in ([], ["__version__"]):
                    yield parts[1]


def test_imports_run_one_way():
    entries = {("plot", "_plots"), ("__main__", "_cli")}
    for path in set((ROOT / "fastq").rglob("*.py")) - {ROOT / "fastq" / "__init__.py"}:
        own = path.relative_to(ROOT / "fastq").with_suffix("").parts[0]
        for other in set(imported(path)) - {own}:
            assert RANK[other] < RANK[own] or (own, other) in entries, (path, other)
    for path in (ROOT / "kernels").rglob("*.py"):
        assert "import fastq\n" not in path.read_text() and "from fastq." not in path.read_text()
