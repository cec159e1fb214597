"""Kernels that work on several values at once, in the processor's vector registers."""
