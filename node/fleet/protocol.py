"""What a pusher and the agent on a host agree on.

Requests go down as msgpack maps, since a tunnel's content goes that way. The key `order` gives their kind.
Events come up as JSON lines, which survive srun's line buffering and a login script's chatter. Their first key is
`event`. Unknown requests, events and keys are ignored. A heartbeat is a `beat` in both directions.
"""

VERSION = 1
SILENCE_SECONDS = 60.0  # after which either end takes the other for dead
UNICODE_ERRORS = "surrogateescape"  # for names that are not UTF-8

# The steps of a host's work that are given more time than the others.
PLACING, HOOK = "placing", "hook"
RECEIVING = "receiving"  # the usual state, which a display need not spell out
