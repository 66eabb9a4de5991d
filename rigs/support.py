"""Small helpers. What needs an absent data set or tool is skipped, with the reason."""

import os
import runpy
import shutil
import subprocess
import sys
import time
from functools import cache
from pathlib import Path
from unittest import SkipTest

import numpy as np

import streamflow as sf
from streamflow.sinks import Collect

ROOT = Path(__file__).resolve().parent.parent
COMMAND = [sys.executable, "-m", "streamflow"]


def shared(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        raise SkipTest(f"../shared/data/{name} is absent: CONTRIBUTING.md says where such data comes from")
    return path


def tool(name):
    found = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    if found is None:
        raise (RuntimeError if os.environ.get("STREAMFLOW_REQUIRE_TOOLS") else SkipTest)(f"{name} is not installed")
    return found


def block(rate=1000.0, start=0, **columns):
    size = len(next(iter(columns.values())))
    return sf.Block((start + np.arange(size)) / rate, columns)


def collect(build):
    """Run the stream that `build(graph)` returns, and give all of it."""
    graph, sink = sf.Graph(), Collect()
    build(graph).to(sink)
    graph.run()
    return sink.block


@cache
def example(name):
    """The globals of a file in graphs/."""
    return runpy.run_path(str(ROOT / "graphs" / f"{name}.py"))


def rms(x):
    return float(np.sqrt(np.mean(np.square(x))))


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


def spawn(*arguments, **options):
    """The command line in a process of its own."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options}
    return subprocess.Popen([*COMMAND, *map(str, arguments)], **options)


def brute_bounds(points, targets, queries, gamma, epsilon):
    reach = np.array([gamma * np.linalg.norm(points - query, axis=1) for query in queries])
    return (targets - reach).max(axis=1) - epsilon, (targets + reach).min(axis=1) + epsilon


def brute_gamma(points, targets, epsilon):
    i, j = np.triu_indices(len(points), 1)
    excess, distance = np.abs(targets[i] - targets[j]) - 2 * epsilon, np.linalg.norm(points[i] - points[j], axis=1)
    with np.errstate(divide="ignore"):
        return float((excess[excess > 0] / distance[excess > 0]).max(initial=0.0))
