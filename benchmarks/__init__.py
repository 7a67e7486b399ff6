"""Measurements of speed, memory and accuracy. Run ``python -m benchmarks --help`` in the checkout.

Each module without a leading underscore is one benchmark. The first line of its docstring says what
it measures, and it has a function ``run(report)``. One that sets ``SLOW = True`` runs only by name,
or with ``--full``.
"""
