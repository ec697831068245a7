// Teams: several threads of a CUDA warp that share one long piece of work, and add up their parts in a fixed order.
//
// The driver defines WIDEST_TEAM, which is 1 on other back ends: a team is then one item, and all this costs nothing.
// Teams are a power of two in size and aligned to it, and all the teams of a warp call the functions below together.
// The host can also replay a launch that was shaped for CUDA; each team's first member then does all of its work.

typedef struct { int member, size; } Team;

// For an item that is one of `size` in a row. A member below 0 has nothing to do.
INLINE Team team_of(int item, int size) {
#ifdef BACKEND_CUDA
    Team team = {item & (size - 1), size};
#else
    Team team = {-(item & (size - 1)), 1};
#endif
    return team;
}

#ifdef BACKEND_CUDA
#define WHOLE_WARP 0xffffffffu
#define EACH_PARTNER(team, gap) for (int gap = (team).size >> 1; gap; gap >>= 1)
#define from_partner(value, gap) __shfl_xor_sync(WHOLE_WARP, value, gap)
#define team_wait() __syncwarp(WHOLE_WARP)  // after it, each member sees what the others have written
#else
#define EACH_PARTNER(team, gap) for (int gap = 0; gap;)
#define from_partner(value, gap) (value)
#define team_wait()
#endif

// Inside EACH_PARTNER; after it, every member has the same sum.
#define ADD_PARTNER(value, gap) ((value) += from_partner(value, gap))
