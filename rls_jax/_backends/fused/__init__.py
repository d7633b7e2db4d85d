"""Any `step` as one kernel, for a CPU or an NVIDIA GPU. Nothing here knows a particular filter.

The way down: `primitives` takes a scan. `loops` traces its step or a derivative of it, which
`unroll` and `rules` turn into a `graph` of scalars. `kernels` writes the loop over time in LLVM's
`ir`, and `cpu` or `gpu` compiles and calls it.
"""
