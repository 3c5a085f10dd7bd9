"""C++ kernels for the CPU, called through XLA's FFI. They are optional, and have no gradients.

Start with `ops`, which calls them. `library` compiles them on first use, and `handlers.cc` is where
the C++ starts.
"""
