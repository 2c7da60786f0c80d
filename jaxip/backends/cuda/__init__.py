"""One CUDA kernel for a whole batch, with one instance per thread. It shares the native IR."""
