// The figures that pace a wait, in milliseconds where they are times.

export const FIRST_POLL = 40;
export const LONGEST_POLL = 1_000;
/** Polls average one in this long at most, after a burst of `FREE_POLLS`. */
export const POLL_BUDGET = 1_100;
export const FREE_POLLS = 7;
/** The least time between two tries to open a wake-up stream. */
export const REOPEN_AFTER = 10_000;
/** How long a wait goes on while the store fails every request. */
export const PATIENCE = 10_000;
/** How long a failed or cancelled call waits to hear that it has left the queue. */
export const FAREWELL = 1_000;
/** How many grants in a row may arrive too late to use. */
export const MAX_SPOILT = 3;
