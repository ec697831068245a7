// A list of nodes that one launch works on, which may be of every size: int[LIST_HEAD + nodes], the largest first.
// The head says where the nodes of each tier begin, and where the last end. A node's place in the list is its `block`.

#include "include/teams.h"
#include "include/tiles.h"

#define TIERS 4
#define LIST_HEAD (TIERS + 1)

INLINE int listed_node(GLOBAL const int *list, int block) { return list[LIST_HEAD + block]; }

// A member for every four columns of a block: neighbouring threads then read neighbouring pixels and texels.
INLINE int team_for(int size) {
    return MIN(WIDEST_TEAM, 1 << ((size >= 8) + (size >= 16) + (size >= 32) + (size >= 64)));
}

typedef struct { int block, slot; Team team; } Share;

// For launches with one team per LANES candidates of each listed block.
INLINE Share share_of(int item, GLOBAL const int *list, int side, int slots) {
    int first = 0, members = 1, teams = slots / LANES;
    ROLLED for (int tier = 0; tier < TIERS && WIDEST_TEAM > 1; tier++) {
        first = list[tier], members = team_for(side >> tier);
        int items = (list[tier + 1] - first) * teams * members;
        if (item < items) break;
        item -= items;
    }
    Share share = {first + item / members / teams, item / members % teams * LANES, team_of(item, members)};
    return share;
}
