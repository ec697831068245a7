// Chooses one of several rectangles of cells for each owner, so that few cells are in use. Serial: launch one item.

typedef struct { int x, y, width, height; } Rectangle;

// Adds `change` to the users of a rectangle's cells, and counts the cells that had none.
static int use(int *users, int across, Rectangle r, int change) {
    int unused = 0;
    for (int y = r.y; y < r.y + r.height; y++)
        for (int x = r.x; x < r.x + r.width; x++) {
            unused += !users[y * across + x];
            users[y * across + x] += change;
        }
    return unused;
}

// rectangles is Rectangle[owners][options]. Starts from `choices`; users comes in as 0. Each owner in turn moves to the
// option that adds the fewest cells; ties go to the later, since sharing can only follow.
KERNEL void share_cells(ITEM, const int *rectangles, int owners, int options, int across, int sweeps, int *choices,
                        int *users) {
    const Rectangle *all = (const Rectangle *)rectangles;
    for (i64 n = 0; n < owners; n++) use(users, across, all[n * options + choices[n]], 1);
    for (int sweep = 0; sweep < sweeps; sweep++)
        for (i64 n = 0; n < owners; n++) {
            const Rectangle *own = all + n * options;
            use(users, across, own[choices[n]], -1);
            int fewest = 1 << 30;
            for (int option = 0; option < options; option++) {
                int added = use(users, across, own[option], 0);
                if (added <= fewest) fewest = added, choices[n] = option;
            }
            use(users, across, own[choices[n]], 1);
        }
}
