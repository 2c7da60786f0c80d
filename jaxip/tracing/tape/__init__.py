"""Run a traced function as a list of scalar instructions, which XLA need not compile.

XLA compiles every kernel of a program, and a solve has a thousand small ones. Here the function is
unrolled into a graph of scalars, in which structural zeros and repeated terms vanish. The graph is
packed into a table, and one small XLA loop runs that table for many instances side by side.
"""
