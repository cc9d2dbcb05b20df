"""One array namespace with two meanings, so that the warm-up is written once.

On NumPy arrays it runs at once, with Python's loops, and skips whatever a mask leaves out. On JAX
arrays every shape is fixed and every loop is JAX's, so that it can be traced. Compiling the fits
takes longer than most whole runs, which is why `sample` takes the first way.

A key is two uint32 words. The two ways draw different numbers from it.
"""

from tmmcm.arrays.base import Tree, entry, tiny, working_dtype
from tmmcm.arrays.choice import namespace
from tmmcm.arrays.sums import LogSum, log_add, log_sum, softplus, squared_norms
from tmmcm.arrays.traced import FUSED_UP_TO, as_words, in_turn_on_cpu, sum_rows

__all__ = [
    "FUSED_UP_TO",
    "LogSum",
    "Tree",
    "as_words",
    "entry",
    "in_turn_on_cpu",
    "log_add",
    "log_sum",
    "namespace",
    "softplus",
    "squared_norms",
    "sum_rows",
    "tiny",
    "working_dtype",
]
