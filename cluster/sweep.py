"""A sweep that the processes of one SLURM job share. Submit it again to resume."""

import os

import jax

import jaxneuro as jn

jax.distributed.initialize()  # finds the other processes from SLURM's variables; it must come before any other JAX

trials = int(os.environ.get("TRIALS", 100_000))
run = jn.simulate(*jn.preset("working-memory"), trials=trials, sweep={"gaba_scale": [0.91, 1]}, store="memory-run")
if jax.process_index() == 0:
    print(f"{jax.process_count()} processes:", jn.mean_rates(run, 2000).mean("trial").to_pandas(), sep="\n")
