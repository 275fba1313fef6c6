"""The command line, in this process or in one of its own."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

from typer.testing import CliRunner

from hppjax.cli.app import app
from hppjax.study.file import study_of
from hppjax.study.outline import read_outline

ROOT = Path(__file__).parents[1]


def hppjax(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def started(*arguments, **environment):
    """A Python process. These tests count their devices themselves."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"} | environment,
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finished(*processes, seconds=400):
    """Each one's exit status, output and errors. None is left running."""
    try:
        outputs = [process.communicate(timeout=seconds) for process in processes]
    finally:
        for process in processes:
            process.kill()
    pairs = zip(processes, outputs, strict=True)
    return [subprocess.CompletedProcess(p.args, p.returncode, *output) for p, output in pairs]


def wait_for(condition, process, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        if process.poll() is not None or time.monotonic() > deadline:
            process.kill()
            raise AssertionError(process.communicate())
        time.sleep(0.05)


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def read_study(path):
    return study_of(read_outline(path), path)
