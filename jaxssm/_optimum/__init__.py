"""The objective of a fit, the search for its optimum, and the curvature there."""
