"""Set JAX up for a command: its device, its precision and its cache of compiled programs."""

import contextlib
import os
from collections.abc import Iterator

import jax

from hppjax.cli.options import Machine
from hppjax.core.errors import InputError
from hppjax.runtime.cache import cache_folder, default_folder, healing_jax_entries

_PLATFORMS = {"cuda": "gpu"}


@contextlib.contextmanager
def on_machine(machine: Machine) -> Iterator[tuple[jax.Device, ...]]:
    """Gives the devices, those of other processes included."""
    jax.config.update("jax_traceback_in_locations_limit", 0)  # a third of the time of lowering
    devices = _devices(_PLATFORMS.get(str(machine.device), machine.device))
    precision = machine.precision or ("float64" if devices[0].platform == "cpu" else "float32")
    own = next(device for device in devices if device.process_index == jax.process_index())
    with _keeping_small_programs(), jax.enable_x64(precision == "float64"), jax.default_device(own):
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


@contextlib.contextmanager
def _keeping_small_programs() -> Iterator[None]:
    """JAX's own cache has those that `runtime.programs` does not. Its settings win."""
    folder = cache_folder()
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if folder is None or not os.access(folder, os.W_OK):
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if folder == default_folder():
        jax.config.update("jax_compilation_cache_max_size", -1)  # `runtime.cache` trims it
    with healing_jax_entries(folder):
        yield
