// Adds up what each tile comes to at several prices.

#include "include/teams.h"

// One team of WIDEST_TEAM per image and each of a tile's `columns` outcomes: their sum, compensated for rounding.
KERNEL void sum_tiles(ITEM, GLOBAL const float *outcomes, GLOBAL const int *first_tiles, int columns,
                      GLOBAL float *sums) {
    Team team = team_of(item, WIDEST_TEAM);
    if (team.member < 0) return;
    int image = item / WIDEST_TEAM / columns, column = item / WIDEST_TEAM % columns;
    float sum = 0.0f, lost = 0.0f;
    for (int tile = first_tiles[image] + team.member; tile < first_tiles[image + 1]; tile += team.size) {
        float part = outcomes[(i64)tile * columns + column] - lost, next = sum + part;
        lost = next - sum - part, sum = next;
    }
    EACH_PARTNER(team, gap) ADD_PARTNER(sum, gap);
    if (!team.member) sums[image * columns + column] = sum;
}
