"""Which years sway the estimate of the Nile's level variance most?

The gradient of an estimate in the data says how far it would move with each observation. Times the
smoothed noise of that observation, it is about what the observation's own oddity has added.
"""

import jax
import numpy as np

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)

nile = ssm.datasets.nile()
flow, model = nile["flow"], ssm.Model(ssm.Trend())


def level_variance(y):
    return ssm.fit(model, y).params["level.variance"]


estimate, slopes = jax.value_and_grad(level_variance)(flow)
noise = ssm.smooth(ssm.fit(model, flow).model, flow).observation_noise.mean
influence = np.asarray(slopes * noise)

print(f"level variance {estimate:.0f}\n\nyear  flow  change for each unit  influence")
for t in np.argsort(-abs(influence))[:5]:
    print(f"{nile['year'][t]:4.0f}  {flow[t]:4.0f}  {slopes[t]:20.2f}  {influence[t]:9.0f}")
