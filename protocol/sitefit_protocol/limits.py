"""Ceilings on everything that a peer can inflate and all parties must agree on."""

KIB = 1024
MIB = 1024 * KIB

STUDY_BYTES = 512 * KIB
CARD_BYTES = 4 * KIB
ROSTER_BYTES = 512 * KIB
TOKEN_BYTES = 2 * KIB
ROUND_BYTES = 128 * MIB  # all sites' replies to one round

SITES = 200
SITES_WITHOUT_ADDER = 20  # among more, one site adds up each round's shares for all
ROSTER_MASTERS = 50
ANALYSES = 200
FOLLOW_UPS_IN_A_GRANT = 30  # of a rounded plan, until a steward renews the grant
RERUNS = 60  # interim runs of one plan, which is five years of months
VARIABLES = 5_000
LEVELS = 500
FORMULA_CHARACTERS = 50_000
FILTER_CHARACTERS = 2_000  # of a catalogue's count
MISSING_COUNTS = 200  # the variables whose missing values one count asks for
ROUNDS = 500
SHARE_NUMBERS = 500_000

ROUND_SECONDS = 660.0  # that a master waits by default: a little longer than a site works
TOKEN_LIFE_SECONDS = 60
CLOCK_LEEWAY_SECONDS = 30
EXPIRY_WARNING_SECONDS = 14 * 86_400  # before an approval expires, both sides are warned
