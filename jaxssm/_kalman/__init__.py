"""The Kalman core: the filter, the smoother, their derivatives and simulation.

The letters follow Durbin and Koopman (2012), whose sections are cited as "DK". docs/method.md
states the recursions.

`problem` prepares a system and its data. `forward` filters them given the diffuse states, `diffuse`
estimates those states, and `backward` runs the smoothing recursions. `transition` and `steady`
make those passes faster. The other modules combine the passes into results.
"""
