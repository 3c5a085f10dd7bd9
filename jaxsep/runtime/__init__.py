"""How the code runs on a machine, whatever it computes.

Start with `platform`, the device being compiled for. `cluster` joins processes into one job, and
`hosts` is how they then talk.
"""

PRECISIONS = ("auto", "float32", "bfloat16", "int8")
"""Those of separating. They stand here so that `--help` can list them without importing JAX."""
