"""The rules of the balancers. A balancer knows only its list of servers, and the jobs that it sent.

With several proxies, each is one balancer with counts of its own. They share the list, on which a
failed server stays until the failure is detected.
"""

from numpy.random import Generator

from mfjax.cluster.simulation.compiling import compiled, inlined
from mfjax.cluster.simulation.layout import (
    DISTINCT_DRAWS,
    LEAST_CONNECTIONS,
    NONE,
    ROUND_ROBIN,
    SHARED_QUEUE,
    Run,
)
from mfjax.cluster.simulation.ranking import count_of, draw_from, set_rank, swap

UNLISTED, LISTED = 0, 1


@inlined
def choose_server(run: Run, random: Generator, proxy: int) -> int:
    """Return the server to which a proxy would send a job now, or `NONE` if it knows of none."""
    if listed_servers(run) == 0:
        return NONE
    if _ranks_by_jobs(run):
        return _with_fewest_jobs(run, random, proxy)
    if run.rules[0].balancer == ROUND_ROBIN:
        return _next_in_turn(run, proxy)
    return _best_of_draws(run, random, proxy)


@inlined
def _with_fewest_jobs(run: Run, random: Generator, proxy: int) -> int:
    listing = run.listing
    first_listed = listing.order[proxy, listing.firsts[proxy, LISTED]]
    return draw_from(listing, proxy, listing.ranks[proxy, first_listed], random)


@inlined
def _next_in_turn(run: Run, proxy: int) -> int:
    turn, listed = run.proxies[proxy].turn + 1, listed_servers(run)
    turn = turn if turn < listed else turn % listed
    run.proxies[proxy].turn = turn
    return run.listing.order[0, run.listing.firsts[0, LISTED] + turn]


@inlined
def _best_of_draws(run: Run, random: Generator, proxy: int) -> int:
    """Draws come in a random order, so keeping the first of equals breaks ties at random."""
    listing, is_distinct = run.listing, run.rules[0].balancer == DISTINCT_DRAWS
    first, left = listing.firsts[0, LISTED], listed_servers(run)
    best, fewest = NONE, 2**31
    for _ in range(run.segments[run.state[0].segment].draws):
        place = first + int(random.random() * left)
        server = listing.order[0, place]
        if run.sent[proxy, server] < fewest:
            best, fewest = server, run.sent[proxy, server]
        if is_distinct:  # The server is put out of the range of the next draws.
            swap(listing, 0, place, first)
            first, left = first + 1, left - 1
            if left == 0:
                break
    return best


@inlined
def listed_servers(run: Run) -> int:
    return run.listing.order.shape[1] - count_of(run.listing, 0, UNLISTED)


@inlined
def count_sent(run: Run, proxy: int, server: int, change: int) -> None:
    """Note that a job of this proxy has come to a server, or has left it."""
    run.sent[proxy, server] += change
    if _ranks_by_jobs(run) and run.listing.ranks[proxy, server] != UNLISTED:
        set_rank(run.listing, proxy, server, LISTED + run.sent[proxy, server])


@compiled
def set_listed(run: Run, server: int, is_listed: bool) -> None:
    """Put a server on the list of every balancer, or take it off."""
    for row in range(len(run.listing.order)):
        jobs = run.sent[row, server] if _ranks_by_jobs(run) else 0
        set_rank(run.listing, row, server, LISTED + jobs if is_listed else UNLISTED)


@inlined
def _ranks_by_jobs(run: Run) -> bool:
    return run.rules[0].balancer in (LEAST_CONNECTIONS, SHARED_QUEUE)
