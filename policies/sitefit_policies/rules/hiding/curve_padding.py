"""The length and the number of an exact curve's messages must not tell the master a count.

Threat. The master cannot read the sealed replies that it passes on, but it sees how long they are
    and how many rounds there are. A curve asks for counts at each time at which an event happened.
Example. A result hides its number of events. One reply is just long enough for the counts at two
    times, so there were two events.
Check. Each list of times or of differences is padded to a power of two, and to at least 64 entries.
    Each part of the fit that repeats until it is done is padded to an even number of rounds, with a
    minimum. So one hidden event gives the same messages as two, and no event the same as a dozen.
Remedy. None is needed. The master still sees about how many distinct event times a large curve has.
"""

_SHORTEST_LIST = 64

# The search for event times cuts time into at least this many intervals in each round. Four such
# rounds tell any two or three events apart, however close together they lie.
FEWEST_INTERVALS = 256
FEWEST_SEARCH_ROUNDS = 4

FEWEST_CONFIRMING_ROUNDS = 2  # in which the sites are asked about differences


def padded_length(length: int) -> int:
    return max(_SHORTEST_LIST, 1 << max(length - 1, 0).bit_length())


def needs_another_round(rounds_so_far: int, fewest: int) -> bool:
    """Whether a part of the fit that is done must go on, with rounds that ask nothing new."""
    return rounds_so_far < fewest or rounds_so_far % 2 == 1
