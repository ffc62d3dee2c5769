"""Compiled kernels shared by all methods: arrays in, arrays out. Not public.

`points` is always feature-major, of shape (p, n), so that loops vectorise over the points.
"""

from rmbc._kernels.interrupts import keep_interrupts

keep_interrupts()
