"""The `cuda` back end: CuPy, cuFFT and the kernels of `kernels/`. CuPy is imported only when it is opened."""

from .probe import open_cuda

__all__ = ["open_cuda"]
