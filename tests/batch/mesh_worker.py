"""One process of a batch fit over a mesh of virtual CPU devices."""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxssm as ssm

folder, (port, processes, rank, devices) = Path(sys.argv[1]), map(int, sys.argv[2:])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", devices)
if processes > 1:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)
mesh = jax.make_mesh((processes, devices), ("host", "device"))
fits = ssm.fit_many(ssm.Model(ssm.Trend()), np.load(folder / "ys.npy"), mesh=mesh, chunk_size=4)
np.save(folder / f"{rank}.npy", [fits.loglik, fits.forecast(2).mean[:, 1]])
