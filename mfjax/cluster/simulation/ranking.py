"""Servers that are kept sorted by a small whole number, so that those of one rank are in a row.

A change of rank by one is a single swap with the server at the edge of the rank. So a server with
the fewest jobs, or one in a given condition, is drawn at random in a constant time.
"""

import numpy as np
from numpy.random import Generator

from mfjax.cluster.simulation.compiling import inlined
from mfjax.cluster.simulation.layout import Ranking


def new_ranking(rows: int, servers: int, ranks: int) -> Ranking:
    """Make a ranking with room for so many ranks, in which all servers have the rank 0."""
    order = np.tile(np.arange(servers, dtype=np.int32), (rows, 1))
    firsts = np.full((rows, ranks + 1), servers, np.int32)
    firsts[:, 0] = 0
    return Ranking(order, order.copy(), np.zeros_like(order), firsts)


@inlined
def set_rank(ranking: Ranking, row: int, server: int, rank: int) -> None:
    while ranking.ranks[row, server] != rank:
        old = ranking.ranks[row, server]
        if old < rank:  # It becomes the last of its rank, and then the first of the next.
            ranking.firsts[row, old + 1] -= 1
            edge = ranking.firsts[row, old + 1]
            ranking.ranks[row, server] = old + 1
        else:
            edge = ranking.firsts[row, old]
            ranking.firsts[row, old] += 1
            ranking.ranks[row, server] = old - 1
        swap(ranking, row, ranking.places[row, server], edge)


@inlined
def swap(ranking: Ranking, row: int, place: int, other_place: int) -> None:
    server, other = ranking.order[row, place], ranking.order[row, other_place]
    ranking.order[row, place], ranking.order[row, other_place] = other, server
    ranking.places[row, server], ranking.places[row, other] = other_place, place


@inlined
def count_of(ranking: Ranking, row: int, rank: int) -> int:
    return ranking.firsts[row, rank + 1] - ranking.firsts[row, rank]


@inlined
def draw_from(ranking: Ranking, row: int, rank: int, random: Generator) -> int:
    """Draw one of the servers of a rank, which must have some."""
    place = ranking.firsts[row, rank] + int(random.random() * count_of(ranking, row, rank))
    return ranking.order[row, place]
