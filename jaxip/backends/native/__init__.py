"""The IR as machine code, made by LLVM and called from XLA."""
