-- The figures of the protocol. Times are milliseconds.
local Limits = {
  -- A waiter sends a heartbeat this often. store/protocol.ts has the same figure.
  HEARTBEAT = 2250,
  -- A heartbeat this soon after the last is not worth a write.
  RECENT = 500,
  -- A waiter that has been silent for this long is dead.
  ALIVE = 6000,
  -- Those behind it look this much later, by when its neighbours have died too.
  GRACE = 250,
  -- A record outlives its last entry by this long.
  LINGER = 10000,
  -- A request that took longer than this to arrive may be the late copy of one that has ended.
  FRESH = 2000,
  -- Even such a copy may have a lease this short. store/protocol.ts has the same figure.
  HARMLESS_TTL = 10000,
  -- How many ended requests a record lists, and how many more it can remember.
  TOMBSTONES = 8,
  OLDER_TOMBSTONES = 256,
  -- A key with more entries than this becomes a crowd, and stays one until a quarter of them have left.
  SMALL = 64,
  -- How many entries one script admits, and how many it prunes, over all of its keys.
  BATCH = 32,
  -- How many keys one script moves between the two stored forms.
  CONVERSIONS = 2,
  HOLDERS = 100000,
  WAITERS = 100000,
  LEASES_OF_OWNER = 256,
  -- Tests switch this off, to see that the fast paths change no result.
  FAST_PATHS = true,
}

return Limits
