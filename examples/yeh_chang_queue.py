"""Yeh and Chang's bursty source into a server with constant service, beside a Poisson model."""

import fastq as fq

service = fq.Deterministic(1.0)
bursty = fq.MMPP([[-0.1, 0.1], [0.1, -0.1]], rates=[1.0, 0.3])
queues = fq.Queue(bursty, service), fq.Queue(fq.Poisson(bursty.rate), service)

FIGURES = {
    "utilization": lambda q: q.utilization,
    "mean wait": lambda q: q.waiting.mean(),
    "99th percentile of the wait": lambda q: q.waiting.ppf(0.99),
    "P(wait > 50)": lambda q: q.waiting.sf(50),
    "mean length": lambda q: q.length.mean(),
    "departure covariance, lag 1": lambda q: q.departures.autocovariance(1),
    "departure covariance, lag 10": lambda q: q.departures.autocovariance(10),
}

print(f"{'':30}{'MMPP/D/1':>14}{'M/D/1':>14}")
for name, figure in FIGURES.items():
    print(f"{name:30}" + "".join(f"{figure(q):14.6g}" for q in queues))
