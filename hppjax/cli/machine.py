"""Set JAX up for a command: its device, its precision and its cache of compiled programs."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax

from hppjax.cli.options import Machine
from hppjax.core.errors import InputError

_PLATFORMS = {"cuda": "gpu"}


@contextlib.contextmanager
def on_machine(machine: Machine) -> Iterator[tuple[jax.Device, ...]]:
    """Gives the devices, those of other processes included."""
    _keep_compiled_programs()
    jax.config.update("jax_traceback_in_locations_limit", 0)  # a third of the time of lowering
    devices = _devices(_PLATFORMS.get(str(machine.device), machine.device))
    precision = machine.precision or ("float64" if devices[0].platform == "cpu" else "float32")
    own = next(device for device in devices if device.process_index == jax.process_index())
    with jax.enable_x64(precision == "float64"), jax.default_device(own):
        yield devices


def _devices(platform: str | None) -> tuple[jax.Device, ...]:
    try:
        return tuple(jax.devices(platform))
    except (RuntimeError, AssertionError) as error:
        fix = {
            "gpu": 'For an NVIDIA GPU, install the extra: pip install ".[cuda]". Or use',
            "tpu": 'For a TPU, pip install "jax[tpu]". Or use',
        }.get(str(platform), "Unset JAX_PLATFORMS, or use")
        asked = f"--device is {platform}, but JAX finds no such device" if platform else error
        raise InputError(
            f"{' '.join(str(asked).split()) or 'No device'}. {fix} --device cpu."
        ) from None


def _keep_compiled_programs() -> None:
    """JAX's own settings win. Without a folder that can be written to, nothing is kept."""
    config = jax.config.values
    if not config["jax_enable_compilation_cache"]:
        return
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if config["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):
            home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
            folder = Path(home or Path.home() / ".cache", "hppjax")
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what it holds is run as code
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
