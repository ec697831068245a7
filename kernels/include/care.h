// A pixel of an `ignored` mask; see search/group.py.

// The margin is coded like the pixels beside it, but its error counts for no target.
enum { COUNTED, UNSEEN, MARGIN };
