#!/bin/bash
#SBATCH --job-name=batfit-simulate
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --time=01:00:00
#SBATCH --requeue

# Ten million P2D draws. A requeued job carries on from the chunks that are finished.
# It needs no MPI. If srun does set one up, mpi4py must be built on the cluster's own.
srun batfit-lab simulate data=p2d_27 data.n_train=10000000 threads=1 "out=$SCRATCH/p2d_27.zarr"
