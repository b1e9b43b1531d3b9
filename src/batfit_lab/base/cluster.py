"""What a launcher has told this process about its place among others."""

import os

MPI_SIZES = {"PMI_RANK": "PMI_SIZE", "OMPI_COMM_WORLD_RANK": "OMPI_COMM_WORLD_SIZE"}  # by rank
RANK_VARIABLES = (*MPI_SIZES, "PMIX_RANK", "SLURM_PROCID", "RANK", "LOCAL_RANK", "NODE_RANK")
# Slurm numbers its batch, extern and interactive steps from the top of 32 bits.
FIRST_SPECIAL_STEP = 0xFFFFFFF0


def is_first_rank() -> bool:
    return all(os.environ.get(name, "0") == "0" for name in RANK_VARIABLES)


def srun_tasks() -> int:
    """How many copies of this command srun started.

    sbatch and salloc set SLURM_NTASKS too, but start one. So does a shell under `srun --pty`.
    """
    step = os.environ.get("SLURM_STEP_ID") or os.environ.get("SLURM_STEPID", "")
    if not step.isdecimal() or int(step) >= FIRST_SPECIAL_STEP or "SLURM_PTY_PORT" in os.environ:
        return 1
    return int(os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS", "1"))


def place_among_ranks() -> tuple[int, int]:
    """This process's rank and their number, under mpiexec or srun."""
    for rank, size in MPI_SIZES.items():
        if size in os.environ:
            return int(os.environ[rank]), int(os.environ[size])
    return (int(os.environ.get("SLURM_PROCID", 0)), srun_tasks()) if srun_tasks() > 1 else (0, 1)
