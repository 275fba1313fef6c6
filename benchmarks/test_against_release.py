"""This checkout against the first release, which git gives. The two take turns on each study."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile

import numpy as np
import pytest

from benchmarks import studies
from tests.commands import ROOT
from tests.histories import real_file

RELEASE = "2a3ddef"
SECONDS_A_STUDY = 12


@pytest.fixture(scope="module")
def workers(tmp_path_factory):
    archive = subprocess.run(["git", "archive", RELEASE, "hppjax"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"git has no commit {RELEASE} here")
    released = tmp_path_factory.mktemp("released")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(released, filter="data")
    command = [sys.executable, studies.__file__, real_file("dk2_2023_2024.csv")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}  # so that both compile
    with contextlib.ExitStack() as stack:
        yield [
            stack.enter_context(
                subprocess.Popen(command, env=settings | {"PYTHONPATH": str(root)}, **pipes)
            )
            for root in (released, ROOT)
        ]


def timed(worker, study):
    print(study, file=worker.stdin, flush=True)
    return [float(word) for word in worker.stdout.readline().split()]


@pytest.mark.parametrize("study", studies.STUDIES)
def test_a_study(benchmark, report, workers, study):
    """One with contracts is set against the same without, which is all that the release can run."""
    names, turns = (study.removesuffix(" with contracts"), study), []

    def take_turns():
        turns.append([timed(*pair) for pair in zip(workers, names, strict=True)])

    take_turns()
    take_turns()
    rounds = int(np.clip(SECONDS_A_STUDY / np.sum(turns[-1], axis=0)[0], 5, 200))
    benchmark.pedantic(take_turns, rounds=rounds)
    seconds, (before, now) = np.array(turns)[..., 0], np.array(turns[0])[:, 1]
    ratio = benchmark.extra_info["times_release"] = np.median(seconds[1:, 1] / seconds[1:, 0])
    report(
        f"{np.median(seconds[1:, 1]):.3g} s, {ratio:.2f} times the release's; the first call "
        f"{seconds[0, 1]:.1f} s against {seconds[0, 0]:.1f} s; "
        f"the answer moves by {now / before - 1:.1e}"
    )
