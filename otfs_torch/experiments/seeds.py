"""Results of one recipe that was trained with several seeds, as their mean."""

import json
import math
import statistics
from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

from otfs_torch.experiments.progress import Progress
from otfs_torch.experiments.tally import student_95, total


def by_recipe(jobs: Iterable[tuple[str, Progress]]) -> list[tuple[str, list[Progress]]]:
    """Named jobs in groups that differ in nothing but the seed of their training."""
    groups: dict[tuple[str, str], list[Progress]] = {}
    for name, job in jobs:
        identity = {key: value for key, value in job.identity.items() if key != "weights or path table"}
        identity["receiver"] = identity["receiver"] | {"weights": job.training and job.training["recipe"]}
        key = json.dumps(identity, sort_keys=True) if job.training else job.fingerprint
        taken = any(other.training == job.training for other in groups.get((name, key), ()))
        groups.setdefault((name, job.fingerprint if taken else key), []).append(job)
    return [(name, group) for (name, _), group in groups.items()]


def mean_job(jobs: Sequence[Progress]) -> Progress:
    """With the mean tally of each batch that all have run."""
    if len(jobs) == 1:
        return jobs[0]
    mean = replace(jobs[0], config=deepcopy(jobs[0].config), batches={})
    for snr in mean.snrs:
        for numbers in map(mean.batch, jobs[0].finished(snr)):
            if len(tallies := list(filter(None, (job.done(snr, numbers) for job in jobs)))) == len(jobs):
                mean.add(snr, numbers, {name: value / len(jobs) for name, value in total(tallies).items()})
    return mean


def margin(values: Sequence[float]) -> float:
    """Half the 95% interval of their mean."""
    if len(values) < 2 or not all(map(math.isfinite, values)):
        return math.nan
    return student_95(len(values)) * statistics.stdev(values) / math.sqrt(len(values))


def with_scatter(row: dict[str, Any], each: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The `row` of a mean job, with its intervals widened by the scatter between the rows of `each` seed."""
    if len(each) < 2:
        return row
    row = row | {"training_seeds": len(each)}
    for name in [key.removesuffix("_low") for key in row if key.endswith("_low")]:
        if math.isfinite(more := margin([other[name] for other in each])):
            low = row[name] - math.hypot(row[name] - row[f"{name}_low"], more)
            row[f"{name}_low"] = low if name.endswith("_db") else max(low, 0)
            row[f"{name}_high"] = row[name] + math.hypot(row[f"{name}_high"] - row[name], more)
    return row
