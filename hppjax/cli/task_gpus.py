"""Which GPUs a task of Slurm or Open MPI takes, of those that it can see.

JAX would take the one whose number is the task's rank on its node. That is not there if each task
sees only its own, and leaves the rest idle if a task has several.
"""

import re
from collections.abc import Mapping

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
# A task's rank on its node, and the number of tasks there.
_PLACE = {
    "slurm": ("SLURM_LOCALID", "SLURM_STEP_TASKS_PER_NODE"),
    "ompi": ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
}


def gpus_of_task(scheduler: str | None, environment: Mapping[str, str]) -> list[int] | None:
    """Places among the visible GPUs. An empty list means all, and None leaves it to JAX."""
    if scheduler is None or environment.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    rank, tasks = (_largest(environment.get(name, "")) for name in _PLACE[scheduler])
    listed = next((environment[name] for name in _VISIBLE if name in environment), None)
    if listed is None:  # so it sees all of the node's, however many they are
        return [] if tasks == 1 else None
    visible = len(listed.split(","))
    asked = _largest(environment.get("SLURM_GPUS_PER_TASK", "")) if scheduler == "slurm" else 0
    each = min(asked or max(visible // (tasks or visible), 1), visible)
    return [(rank * each + i) % visible for i in range(each)] if each < visible else []


def _largest(text: str) -> int:
    """Slurm writes "4(x2),3" for the tasks of three nodes, and "a100:2" for GPUs of a type."""
    return max(map(int, re.findall(r"(?:^|[,:])(\d+)(?=$|[,(])", text)), default=0)
