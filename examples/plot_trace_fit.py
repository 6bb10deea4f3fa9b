"""A trace's replayed delay against load, beside a fitted model and Poisson arrivals.

    python examples/plot_trace_fit.py [IMAGE [TRACE]]

IMAGE is the file to write. TRACE holds intervals in seconds; without it, a sample of a bursty
source stands in. docs/images/bellcore.png is of BC-pAug89.txt.gz.
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import fastq as fq

if len(sys.argv) > 2:
    path = Path(sys.argv[2])
    name = "Bellcore Ethernet trace" if path.name.startswith("BC-") else path.name
    measured = fq.read_trace(path)
else:
    source = fq.MMPP([[-1.0, 1.0], [3.0, -3.0]], rates=[60.0, 220.0])
    name, measured = "Synthetic trace", fq.Trace(source.sample(50_000, rng=1))
trace = fq.Trace(1000 * measured.intervals)
model = fq.fit.trace(trace)

figure = Figure(figsize=(6.4, 3.8), layout="constrained")
ax = fq.plot.fit({f"fastq: fitted {model.states}-state model": model}, trace, ax=figure.subplots())
ax.set(
    title=f"{name}, {len(trace) + 1:,} arrivals",
    xlabel="Load on one server with constant service",
    ylabel="Mean time in the system (ms)",
)
ax.yaxis.set_major_formatter("{x:,g}")
ax.spines[["top", "right"]].set_visible(False)

loads = ax.lines[0].get_xdata()
seen, fitted, poisson = (line.get_ydata() for line in ax.lines)
at = abs(loads - 0.75).argmin()
if seen[at] > 5 * poisson[at]:
    ends = (loads[at], poisson[at]), (loads[at], seen[at])
    ax.annotate("", *ends, arrowprops={"arrowstyle": "<->", "color": "C3", "shrinkA": 5})
    gap = f"  Poisson is\n  {seen[at] / poisson[at]:.0f} times\n  too low"
    ax.text(loads[at], (seen[at] * poisson[at]) ** 0.5, gap, color="C3", va="center")

print(f"Mean sojourn in ms\n{'Load':>5}{'Replay':>10}{'Fit':>10}{'Poisson':>10}")
for row in zip(loads, seen, fitted, poisson, strict=True):
    print("{:5.2f}{:10.4g}{:10.4g}{:10.4g}".format(*row))
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=130)
