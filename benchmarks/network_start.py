"""The time to the first forty draws of the digits network, beside the time to train it."""

import statistics
import time
import warnings

from _network_tasks import digits, log_prior

import mlmc_torch as mt

warnings.simplefilter("ignore", mt.ConvergenceWarning)
task, times = digits(), []
data, _ = task.split(0)
for seed in range(4):
    started = time.perf_counter()
    network = task.trained(data, seed)
    trained = time.perf_counter()
    posterior = mt.Posterior.from_module(network, task.log_likelihood, log_prior, data)
    mt.sample(posterior, draws=10, chains=4, seed=seed)
    times.append((trained - started, time.perf_counter() - trained))
later = tuple(map(statistics.median, zip(*times[1:], strict=True)))
for name, (training, sampling) in {"The first call": times[0], "Later calls": later}.items():
    print(f"{name}: training {training:.2f} s, sampling {sampling:.2f} s")
