"""Put generated non-Gaussian models through `vb.fit`, which must be right, or warn, or refuse.

python -m tests.generated.nongaussian FIRST COUNT [--cache FOLDER] [--effort LEVEL]
"""

import argparse
import json
import os
import sys
import time
import warnings
from collections import Counter
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import pyro_vbinv as vb
from tests.generated.families import generate
from tests.generated.sampled import VERSION, Reference, reference

# A right answer has each mean within this many standard deviations of the reference's, and each
# standard deviation within this share.
SHIFT = 0.25
SPREAD = 0.2
# The number of draws that give the moments of a site that is judged in the log.
DRAWS = 4000
FAILURES = ("silently wrong", "crashed")


@contextmanager
def default_dtype(dtype):
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def stored_reference(problem, cache=None):
    """The problem's reference, which is read from the folder `cache` if it is up to date there."""
    if cache is None:
        return reference(problem)
    path = Path(cache) / f"{problem.seed}.json"
    fingerprint = f"{VERSION}-{problem.fingerprint()}"
    if path.exists():
        stored = json.loads(path.read_text("utf-8"))
        if stored.pop("fingerprint") == fingerprint:
            return Reference(**stored)
    made = reference(problem)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}")
    partial.write_text(json.dumps({"fingerprint": fingerprint, **asdict(made)}), "utf-8")
    partial.replace(path)
    return made


@dataclass
class Result:
    """What became of one model. `right` is None if there was no answer or no reference."""

    seed: int
    description: str
    outcome: str = ""
    right: bool | None = None
    detail: str = ""
    codes: tuple = ()
    check: str | None = None
    seconds: float = 0.0

    @property
    def label(self):
        if self.outcome != "warned":
            return self.outcome
        return "warned (right)" if self.right else "warned (wrong)"

    def __str__(self):
        fields = [self.seed, self.description, self.label, self.detail, ",".join(self.codes)]
        fields += [self.check, f"{self.seconds:.1f} s"]
        return " | ".join("-" if field in ("", None) else str(field) for field in fields)


def moments_of(posterior, problem, sites):
    """Each site's flattened mean and standard deviation."""
    draws = posterior.sample(DRAWS) if problem.in_logs else {}
    moments = {}
    for name in sites:
        if name in problem.in_logs:
            logs = draws[name].double().log()
            pair = (logs.mean(0), logs.std(0))
        else:
            pair = (posterior.mean(name), posterior.std(name))
        moments[name] = [part.detach().double().numpy().ravel() for part in pair]
    return moments


def compare(moments, expected):
    """Says whether the moments are right, and describes the worst shift and the worst ratio."""
    shifts = []
    ratios = []
    for name, (mean, std) in moments.items():
        shift = np.abs(mean - expected.mean[name]) / expected.std[name]
        shifts += [(x, name) for x in np.where(np.isnan(shift), np.inf, shift)]
        ratio = std / expected.std[name]
        ratios += [(x, name) for x in np.where(np.isnan(ratio), np.inf, ratio)]
    shift, shifted = max(shifts)
    ratio, scaled = max(ratios, key=lambda pair: abs(pair[0] - 1))
    right = bool(shift <= SHIFT and abs(ratio - 1) <= SPREAD)
    return right, f"shift {shift:.3g} ({shifted}), ratio {ratio:.3g} ({scaled})"


def run(seed, cache=None, effort="normal"):
    """Fits one model. It is fitted even if its reference is unresolved, as it must not crash."""
    problem = generate(seed)
    expected = stored_reference(problem, cache)
    result = Result(seed, str(problem))
    started = time.process_time()
    with (
        default_dtype(problem.dtype),
        torch.random.fork_rng(),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        torch.manual_seed(seed)
        try:
            posterior = vb.fit(problem.model, effort=effort, progress=False, **problem.arguments())
            moments = moments_of(posterior, problem, expected.mean)
        except Exception as error:
            result.outcome = "refused" if isinstance(error, vb.NotConjugateError) else "crashed"
            result.detail = f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"
    result.seconds = time.process_time() - started
    codes = {w.message.code for w in caught if isinstance(w.message, vb.FitWarning)}
    result.codes = tuple(sorted(codes))
    if result.outcome:
        return result
    result.check = getattr(posterior, "check", None)
    if expected.doubt:
        result.outcome = "unresolved reference"
        result.detail = expected.doubt
        return result
    result.right, result.detail = compare(moments, expected)
    if codes:
        result.outcome = "warned"
    else:
        result.outcome = "right" if result.right else "silently wrong"
    return result


def _print_shares(title, labels):
    tally = Counter(labels).most_common()
    shares = [f"{label} {count} ({count / len(labels):.1%})" for label, count in tally]
    print(f"{title}: {', '.join(shares) or 'none'}")


def _make_references(seeds, cache):
    labels = []
    seconds = 0.0
    for seed in seeds:
        problem = generate(seed)
        made = stored_reference(problem, cache)
        labels.append(f"unresolved reference ({made.doubt})" if made.doubt else "resolved")
        seconds += made.seconds
        detail = f"error {made.error:.3f} | effort {made.effort} | {made.seconds:.1f} s"
        print(f"{seed} | {problem} | {labels[-1]} | {detail}", flush=True)
    _print_shares(f"{len(seeds)} references", labels)
    print(f"CPU time: {seconds / len(seeds):.2f} s for each reference")


def _fit_all(seeds, cache, effort):
    results = []
    for seed in seeds:
        results.append(run(seed, cache, effort))
        print(results[-1], flush=True)
    _print_shares(f"{len(seeds)} models", [result.label for result in results])
    _print_shares("Answers", [result.check or "none" for result in results])
    _print_shares("Warnings", [code for result in results for code in result.codes])
    print(f"CPU time: {np.mean([result.seconds for result in results]):.2f} s for each fit")
    failed = [str(result.seed) for result in results if result.outcome in FAILURES]
    if failed:
        print(f"Silently wrong or crashed: --seeds {','.join(failed)}")
    return int(bool(failed))


def main(arguments=None):
    """Returns 1 if any fit was silently wrong or crashed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("count", type=int, nargs="?", default=0)
    parser.add_argument("--seeds", help="seeds such as 1,5,9, in place of FIRST and COUNT")
    parser.add_argument("--cache", help="a folder that keeps the references")
    parser.add_argument("--effort", default="normal", choices=["quick", "normal", "thorough"])
    parser.add_argument("--references-only", action="store_true", help="fit nothing")
    options = parser.parse_args(arguments)
    seeds = range(options.first, options.first + options.count)
    if options.seeds:
        seeds = [int(seed) for seed in options.seeds.split(",")]
    if not seeds:
        parser.error("give FIRST and COUNT, or --seeds")
    if options.references_only:
        _make_references(seeds, options.cache)
        return 0
    return _fit_all(seeds, options.cache, options.effort)


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):
        sys.exit(main())
