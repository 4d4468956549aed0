"""One batch over several hosts. Run this on each of them, with its own index:

python examples/several_hosts.py COORDINATOR:PORT HOST_COUNT HOST_INDEX
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxipm

coordinator, host_count, host = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
jax.distributed.initialize(coordinator, host_count, host, coordinator_bind_address=coordinator)

# Each host makes only its own members; together they are one global array.
sharding = NamedSharding(Mesh(np.array(jax.devices()), ("batch",)), PartitionSpec("batch"))
angles = np.linspace(host, host + 1, 100 * jax.local_device_count(), dtype=np.float32)
targets = jax.make_array_from_process_local_data(sharding, 2 * np.stack([np.cos(angles), np.sin(angles)], 1))

# The point of the unit disc nearest to a target at distance 2 is half of it.
problem = jaxipm.Problem(lambda x, target: jnp.sum((x - target) ** 2), ineq=lambda x, target: 1 - x @ x)
solutions = jaxipm.solve_batch(problem, np.zeros(2, np.float32), targets, in_axes=(None, 0))

error = jnp.max(jnp.abs(solutions.x - targets / 2))
print(f"host {host}: {int(solutions.success.sum())} of {len(targets)} solved, largest error {float(error):.1e}")
jax.distributed.shutdown()
