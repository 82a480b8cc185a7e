"""Every figure of the rate control. A rate is in datagrams a second; gains and shares have no unit."""

# In rates and queues, a datagram counts as its share of a full one on the wire.
FULL_WIRE_BYTES, HEADER_BYTES = 1480, 28

# FAST TCP (Wei, Jin, Low and Hegde, IEEE/ACM Transactions on Networking 14(6), 2006).
GAMMA = 0.5  # the share of the queue's error that one round corrects
ALPHA_DATAGRAMS = 1.5  # kept in the queue at any rate; this part makes senders converge on equal shares
ALPHA_SECONDS = 0.014  # and on top, enough to keep the link busy while the sending thread is late
MAX_GAIN, MIN_GAIN = 2.0, 0.5  # the rate stays within these multiples of the throughput
UPDATE_SECONDS = 0.02  # at least, between two changes of rate, since each costs processor

# The start, and the search for more room.
FIRST_RATE, MIN_RATE, MAX_RATE = 3000.0, 20.0, 1e6
FIRST_DATAGRAMS = 160  # sent before any is reported; more would flood a slow link's queue
FIRST_PAUSE_SECONDS = 0.5  # and after this, as many again
PROBE_SHARE = 0.5  # of the throughput, the most that is added to it after the start
SHALLOW_PROBE_SHARE = 0.15  # before a short queue it shrinks, to overflow less, but only so far
EMPTY_SHARE = 0.4  # a queue under this share of the target counts as empty
BUSY_SHARE = 0.75  # of a round spent sending; with less, the application is the limit
SPARE_SHARE = 0.5  # with less, more repair delays little

# Estimates. A round lasts from sending a datagram to hearing of it.
FIRST_ROUND_SECONDS, MIN_ROUND_SECONDS = 0.1, 0.04
ROUND_GAIN, SPREAD_GAIN = 1 / 8, 1 / 4  # of each sample, as in TCP
QUEUE_QUANTILE = 0.5  # a late process adds delay, and a path that began under a queue hides some
MAX_QUEUE_SECONDS = 2.0  # a longer delay counts as this, so that a wrong clock is soon forgotten
PEAK_ROUNDS = 10  # the window of the throughput's max filter, which hides a late process
MIN_SAMPLE_DATAGRAMS = 8  # fewer would time a burst, not the link
MAX_MARKS = 256  # reports, and pauses not yet reported, that the throughput remembers
BASE_SECONDS = 30.0  # the least one-way delay is remembered for one to two of these

# Pacing. ALPHA_SECONDS' worth leaves at once.
MIN_BURST_DATAGRAMS, MAX_BURST_DATAGRAMS = 2, 48  # the most is a quarter of a stock receive buffer
WINDOW_ROUNDS = 3.0  # a path that hears nothing stops after so many rounds' datagrams
MIN_WINDOW_DATAGRAMS, MAX_WINDOW_DATAGRAMS = 16, 16384
RANGE_SHARE = 1.25  # of the time that is scheduled ahead, the longest that one range of datagrams lasts

# Waking. Datagrams are read, and others are scheduled, once a tick.
TICK_ROUND_TRIPS = 0.25  # a wait that adds little to a round
MIN_TICK_SECONDS, MAX_TICK_SECONDS = 0.002, 0.025
TICK_LATENESS_GAIN = 6.0  # a tick grows by so many times the mean wait for a processor
MAX_TICK_GAIN = 3.0  # up to this multiple
LATENESS_GAIN, WORST_LATENESS_DECAY = 1 / 16, 1 / 32  # for each tick
HOLD_GAIN, HOLD_TICKS = 2.0, 2.0  # once a tick has grown so much, announcements wait so many for company
AHEAD_MARGIN_SECONDS, MAX_AHEAD_SECONDS = 0.008, 0.2  # what is scheduled delays acks and a new rate

# Loss. A drain is a moment at a lower rate. It shows the loss and the delay that are not of the sender's making.
# Without the periodic one, the queue creeps up in a long transfer and TCP loses a third of its share.
DRAIN_PERIOD_SECONDS, DRAIN_SECONDS, DRAIN_GAIN = 2.0, 0.1, 0.75
OVERFLOW_DEVIATIONS = 3.3  # standard ones, above the random loss, that mean an overflowing queue
MAX_RANDOM_LOSS = 0.45  # more is an overflow even while draining, or a policer would be flooded for good
LOSS_MEMORY_DATAGRAMS = 1000  # enough to measure 1%, and few enough to follow a change
OVERFLOW_GAIN = 0.9  # of the throughput, for the round after an overflow, so that the queue empties
PERSISTENT_ROUNDS = 4  # a second overflow within so many shows that the first was no accident
SHALLOW_SHARE = 0.3  # of a queue that overflowed, the share that may be aimed at
MIN_SCALE = 0.1  # of the target, however short the queue
SCALE_DOUBLING_SECONDS = 8.0  # slow, since growing back ends in another overflow
DEPTH_HALVING_SECONDS = 3.0  # of the longest delay seen

# A path with a bottleneck of its own. Its delay counts beyond the uplink's.
NARROW_QUEUE_SECONDS = 0.06  # several times the target, so that noise does not reach it
NARROW_SECONDS = 2.0  # its own rate is dropped when it has held nothing back for so long
NARROW_ROUNDS = 2  # the uplink gets one round to find that the trouble is its own
WIDE_SECONDS = 1.0  # how long a report from a path without one speaks for the uplink

# CUBIC (RFC 9438), whose rate is the floor.
CUBIC_C = 0.4  # datagrams for each second cubed
CUBIC_BETA = 0.7
CUBIC_RENO_DATAGRAMS = 3 * (1 - CUBIC_BETA) / (1 + CUBIC_BETA)  # added in each round
CUBIC_GROWTH_SHARE = 0.5  # of the window, the most that is added in one round
CUBIC_FIRST_DATAGRAMS, CUBIC_MIN_DATAGRAMS = 10.0, 2.0
