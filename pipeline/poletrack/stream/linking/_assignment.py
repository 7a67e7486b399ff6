"""A solver for the linear assignment problem, for compiled kernels, which cannot call scipy's."""

import math

import numpy as np

from poletrack._numba import Floats, Indices, kernel


@kernel
def assign(costs: Floats) -> Indices:
    """Pair rows with columns at the minimum total cost, and return each column's row, or -1.

    Only pairs with a negative cost are allowed, and rows and columns may stay unpaired. Each row in
    turn is added along the shortest augmenting path (Jonker and Volgenant, 1987). The path ends at
    a free column, or at a row that gives up its column and becomes unpaired.
    """
    rows, columns = costs.shape
    owner, before = np.empty(columns, np.int64), np.empty(columns, np.int64)
    price, distance = np.empty(columns), np.empty(columns)
    is_reached = np.empty(columns, np.bool_)
    for j in range(columns):
        owner[j], price[j] = -1, 0.0
    for joining in range(rows):
        for j in range(columns):
            distance[j], is_reached[j] = math.inf, False
        row, column, offset = joining, -1, 0.0
        shortest, last = 0.0, -1  # The row may stay unpaired, at a cost of 0.
        while True:
            nearest, least = -1, shortest
            for j in range(columns):
                if not is_reached[j]:
                    if costs[row, j] < 0 and offset + costs[row, j] + price[j] < distance[j]:
                        distance[j], before[j] = offset + costs[row, j] + price[j], column
                    if distance[j] < least:
                        nearest, least = j, distance[j]
            if nearest < 0:
                break
            row, column, is_reached[nearest] = owner[nearest], nearest, True
            offset = least if row < 0 else least - costs[row, column] - price[column]
            if offset < shortest:
                shortest, last = offset, column
            if row < 0:
                break
        for j in range(columns):
            if is_reached[j]:
                price[j] += max(shortest - distance[j], 0.0)
        while last >= 0:
            owner[last] = owner[before[last]] if before[last] >= 0 else joining
            last = before[last]
    return owner
