// From stops to each person's numbered top cells. Each rule repeats its zoning's `locate`, operation for operation.

struct Points {
    const double* x_m;
    const double* y_m;
    Long count;
};

struct Stops {
    const Long* offsets;
    const int* first_day;
    const int* last_day;
    const Long* duration_us;
};

__device__ inline Long grid_key(Long column, Long row) {
    const Long bias = 1ll << 30, stride = 1ll << 31;
    return (column + bias) * stride + row + bias;
}

extern "C" __global__ void locate_squares(Points stops, double size_m, double shift_m, Long* cells) {
    FOR_EACH(stop, stops.count) {
        const double column = floor((stops.x_m[stop] - shift_m) / size_m);
        cells[stop] = grid_key(column, floor((stops.y_m[stop] - shift_m) / size_m));
    }
}

__device__ inline double squared(double value) { return value * value; }

extern "C" __global__ void locate_hexagons(
    Points stops, double shift_m, double width_m, double two_rows_m, Long* cells) {
    FOR_EACH(stop, stops.count) {
        const double across = (stops.x_m[stop] - shift_m) / width_m, up = (stops.y_m[stop] - shift_m) / two_rows_m;
        const double even_column = floor(across + 0.5), even_pair = floor(up + 0.5);
        const double odd_column = floor(across), odd_pair = floor(up);
        const double to_even = squared(across - even_column) + 3 * squared(up - even_pair);
        const double to_odd = squared(across - odd_column - 0.5) + 3 * squared(up - odd_pair - 0.5);
        cells[stop] = to_even <= to_odd ? grid_key(even_column, 2 * even_pair) : grid_key(odd_column, 2 * odd_pair + 1);
    }
}

// A node is (axis, cut, next), and in a leaf the axis is negative and `next` is the cell. `box` holds all leaves.
extern "C" __global__ void locate_leaves(Points stops, double step_m, const Long* nodes, const Long* box, Long* cells) {
    FOR_EACH(stop, stops.count) {
        const double column = floor(stops.x_m[stop] / step_m), row = floor(stops.y_m[stop] / step_m);
        const Long* node = nodes;
        while (node[0] >= 0) node = nodes + 3 * (node[2] + ((node[0] ? row : column) >= node[1]));
        cells[stop] = box[0] <= column && column < box[2] && box[1] <= row && row < box[3] ? node[2] : NO_CELL;
    }
}

// A patch is the half step that a point lies in, its nearest row, and a bit for each of the six discs that may hold it.
constexpr int NEAR_DISCS = 6, PATCH_BITS = 28;
constexpr Long PATCH_BIAS = 1ll << (PATCH_BITS - 1);

extern "C" __global__ void locate_patches(Points stops, double radius_m, double step_m, double row_m, Long* cells) {
    FOR_EACH(stop, stops.count) {
        const double x_m = stops.x_m[stop], y_m = stops.y_m[stop];
        const double half_step = floor(2 * x_m / step_m), nearest_row = floor(y_m / row_m + 0.5);
        Bits held = 0;
        for (int near = 0; near < NEAR_DISCS; ++near) {
            const double row = nearest_row + (near / 2 - 1), indent = row / 2 - floor(row / 2);
            const double column = floor(half_step / 2 - indent) + near % 2;
            const double east_m = x_m - (column + indent) * step_m, north_m = y_m - row * row_m;
            held |= (Bits)(squared(east_m) + squared(north_m) <= squared(radius_m)) << near;
        }
        const Bits place = (Bits)((Long)half_step + PATCH_BIAS) << PATCH_BITS | ((Long)nearest_row + PATCH_BIAS);
        cells[stop] = place << NEAR_DISCS | held;
    }
}

// Discs.cover: calls visit(key) for each disc that holds the patch.
template <class Visit>
__device__ inline void for_each_disc(Long patch, Visit visit) {
    const Long place = patch >> NEAR_DISCS, half_step = (place >> PATCH_BITS) - PATCH_BIAS;
    const Long nearest_row = (place & (2 * PATCH_BIAS - 1)) - PATCH_BIAS;
    for (int near = 0; near < NEAR_DISCS; ++near) {
        const Long row = nearest_row + near / 2 - 1, column = ((half_step - (row & 1)) >> 1) + near % 2;
        if (patch >> near & 1) visit(grid_key(column, row));
    }
}

struct Tally {  // of one person's stops in one cell; 32 bytes
    Long cell, duration_us;
    int days, last_day, stops;
};

__device__ inline bool ranks_above(const Tally& one, const Tally& other) {
    if (one.days != other.days) return one.days > other.days;
    if (one.duration_us != other.duration_us) return one.duration_us > other.duration_us;
    return one.stops != other.stops ? one.stops > other.stops : one.cell < other.cell;
}

// A thread for each of the people first:last. Each stop brings a Tally and two zeroed buckets of scratch space.
extern "C" __global__ void rank_cells(
    Stops stops, const Long* cells, Long first, Long last, int* all_buckets, Long* all_tallies, Long width,
    Long* ranked) {
    FOR_EACH(at, last - first) {
        const Long begin = stops.offsets[first + at], end = stops.offsets[first + at + 1], size = 2 * (end - begin);
        int* buckets = all_buckets + 2 * (begin - stops.offsets[first]);  // a tally's position plus 1
        Tally* tallies = reinterpret_cast<Tally*>(all_tallies) + (begin - stops.offsets[first]);
        int used = 0;
        for (Long stop = begin; stop < end; ++stop) {
            const Long cell = cells[stop];
            if (cell == NO_CELL) continue;
            const int day_before = stops.first_day[stop] - 1;
            Long bucket = first_bucket(cell, size);
            while (buckets[bucket] && tallies[buckets[bucket] - 1].cell != cell) bucket = next_bucket(bucket, size);
            if (!buckets[bucket]) {
                tallies[used] = Tally{cell, 0, 0, day_before, 0};
                buckets[bucket] = ++used;
            }
            // Stops come in order of their first day, so only days after the last counted one are new.
            Tally& tally = tallies[buckets[bucket] - 1];
            const int latest = greater(tally.last_day, stops.last_day[stop]);
            tally.days += latest - greater(tally.last_day, day_before);
            tally.last_day = latest;
            tally.duration_us += stops.duration_us[stop];
            tally.stops += 1;
        }

        Long* best = ranked + (first + at) * width;  // positions of tallies, and in the end their cells
        for (int one = 0; one < used; ++one) {
            const Tally tally = tallies[one];
            Long place = lesser(one, width);
            for (; place > 0 && ranks_above(tally, tallies[best[place - 1]]); --place) {
                if (place < width) best[place] = best[place - 1];
            }
            if (place < width) best[place] = one;
        }
        for (Long place = 0; place < width; ++place) best[place] = place < used ? tallies[best[place]].cell : NO_CELL;
    }
}

struct CellTable {  // a hash table of the cells that anyone holds
    Bits* keys;     // plus 1, so that 0 marks a free bucket
    int* people;
    Long buckets;
    int* listed;  // the buckets in use
    Bits* used;
};

// Gives each entry of `ranked` its cell's bucket, or -1. It gives up once more than half of the buckets are in use.
extern "C" __global__ void count_holders(const Long* ranked, Long entries, CellTable table, int* top) {
    FOR_EACH(entry, entries) {
        top[entry] = -1;
        if (ranked[entry] == NO_CELL) continue;
        const Bits key = (Bits)ranked[entry] + 1;
        for (Long bucket = first_bucket(key, table.buckets);; bucket = next_bucket(bucket, table.buckets)) {
            Bits held = __ldcg(table.keys + bucket);  // spares most entries an atomic
            if (held != key && (Long)__ldcg(table.used) > table.buckets / 2) return;
            if (held == 0) held = atomicCAS(table.keys + bucket, 0ull, key);
            if (held != 0 && held != key) continue;
            if (held == 0) table.listed[atomicAdd(table.used, 1ull)] = bucket;
            atomicAdd(table.people + bucket, 1);
            top[entry] = bucket;
            break;
        }
    }
}

// Replaces buckets by their cells' numbers, and sorts each person's row.
extern "C" __global__ void number_cells(const int* numbers, Long padding, Long people, Long width, int* top) {
    FOR_EACH(person, people) {
        int* row = top + person * width;
        for (Long position = 0; position < width; ++position) {
            const int number = row[position] < 0 ? padding : numbers[row[position]];
            Long place = position;
            for (; place > 0 && row[place - 1] > number; --place) row[place] = row[place - 1];
            row[place] = number;
        }
    }
}
