// From points to each person's visits, by the rules of patterns/visits.py. A thread takes one person.

struct Visits {  // person i has the rows offsets[i]:offsets[i + 1]
    Long people;
    const Long* offsets;
    const int* cells;
    const unsigned char* levels;
};

constexpr int LEVEL_BITS = 5;

struct Tallies {     // for the people first:last. Each of their points brings `room` rows, as it lies in so many cells
    Long first;
    Long last;
    Long room;       // 1, or MOST_DISCS if the points have been located in patches
    int* buckets;    // two a row, zeroed: a row's position among the person's own, plus 1
    Long* keys;
    int* times;
    Long* counts;    // by person, and then their running sum
};

extern "C" __global__ void tally_visits(const Long* offsets, const Long* located, Tallies tallies) {
    FOR_EACH(at, tallies.last - tallies.first) {
        const Long begin = offsets[tallies.first + at], end = offsets[tallies.first + at + 1];
        const Long first_row = tallies.room * (begin - offsets[tallies.first]), size = 2 * tallies.room * (end - begin);
        int *buckets = tallies.buckets + 2 * first_row, *times = tallies.times + first_row, used = 0;
        Long* keys = tallies.keys + first_row;
        const auto count = [&](Long key) {
            Long bucket = first_bucket(key, size);
            while (buckets[bucket] && keys[buckets[bucket] - 1] != key) bucket = next_bucket(bucket, size);
            if (!buckets[bucket]) {
                keys[used] = key;
                times[used] = 0;
                buckets[bucket] = ++used;
            }
            times[buckets[bucket] - 1] += 1;
        };
        for (Long point = begin; point < end; ++point) {
            if (tallies.room > 1) for_each_disc(located[point], count);
            else if (located[point] != NO_CELL) count(located[point]);
        }
        tallies.counts[at + 1] = used;
    }
}

// `least_times` ascends from 1 to beyond any count.
extern "C" __global__ void list_visits(
    const Long* offsets, Tallies tallies, const Long* least_times, Long* keys, unsigned char* levels) {
    FOR_EACH(at, tallies.last - tallies.first) {
        Long row = tallies.room * (offsets[tallies.first + at] - offsets[tallies.first]);
        for (Long visit = tallies.counts[at]; visit < tallies.counts[at + 1]; ++visit, ++row) {
            int level = 0;
            while (least_times[level + 1] <= tallies.times[row]) ++level;
            keys[visit] = tallies.keys[row];
            levels[visit] = level;
        }
    }
}

// Cells with the very same visits get the same sum. gpu/visits/checks.py has this formula too.
extern "C" __global__ void hash_visits(Visits visits, Bits* hashes) {
    FOR_EACH(person, visits.people) {
        for (Long at = visits.offsets[person]; at < visits.offsets[person + 1]; ++at) {
            Bits hash = ((Bits)person << LEVEL_BITS | visits.levels[at]) + 1;
            for (int round = 0; round < 3; ++round) {
                hash *= 0x61C8864680B583EBull;
                hash ^= hash >> 31;
            }
            atomicAdd(hashes + visits.cells[at], hash);
        }
    }
}

// Shell's sort, which needs no memory and is quick enough for someone with thousands of cells.
__device__ inline void sort_words(Word* words, Long count) {
    Long gap = 1;
    while (3 * gap + 1 < count / 2) gap = 3 * gap + 1;
    for (; gap > 0; gap /= 3) {
        for (Long at = gap; at < count; ++at) {
            const Word word = words[at];
            Long place = at;
            for (; place >= gap && words[place - gap] > word; place -= gap) words[place] = words[place - gap];
            words[place] = word;
        }
    }
}

struct Numbering {
    const int* numbers;  // by bucket of the cells' table; -1 for a cell that is left out. Twins share one
    const int* twins;    // by number: how many cells have it
    Word* words;         // a visit's number and level. Each person's ascend from the start of their own rows
    Long* counts;        // by person, and then their running sum
    Word* unlike;        // set if cells with one hash prove to have different visits
};

// Cells are twins just if whoever visits one visits all of them, at one level.
extern "C" __global__ void sort_visits(Visits visits, Numbering numbering) {
    FOR_EACH(person, visits.people) {
        Word* words = numbering.words + visits.offsets[person];
        Long count = 0, distinct = 0;
        for (Long at = visits.offsets[person]; at < visits.offsets[person + 1]; ++at) {
            const int number = numbering.numbers[visits.cells[at]];
            if (number >= 0) words[count++] = (Word)number << LEVEL_BITS | visits.levels[at];
        }
        sort_words(words, count);
        for (Long at = 0; at < count;) {
            const Word word = words[at];
            at += numbering.twins[word >> LEVEL_BITS];
            if (at > count || words[at - 1] != word) atomicOr(numbering.unlike, 1u);
            words[distinct++] = word;
        }
        numbering.counts[person + 1] = distinct;
    }
}

extern "C" __global__ void pack_visits(Visits visits, Numbering numbering, int* cells, unsigned char* levels) {
    FOR_EACH(person, visits.people) {
        const Word* word = numbering.words + visits.offsets[person];
        for (Long at = numbering.counts[person]; at < numbering.counts[person + 1]; ++at, ++word) {
            cells[at] = *word >> LEVEL_BITS;
            levels[at] = *word & ((1 << LEVEL_BITS) - 1);
        }
    }
}

// `people` is (levels, width) and zeroed: how many have each number of cells, from 1 on, at a level or above.
extern "C" __global__ void count_levels(Visits visits, Long width, int* people) {
    FOR_EACH(person, visits.people) {
        for (Long level = 0;; ++level) {
            Long held = 0;
            for (Long at = visits.offsets[person]; at < visits.offsets[person + 1]; ++at) held += visits.levels[at] >= level;
            if (held == 0) break;
            atomicAdd(people + level * width + held, 1);
        }
    }
}

struct Kept {  // where a selection goes
    const Long* ends;   // by person: their kept visits lie just before this row
    Long first_number;  // which is added to every cell's
    int* cells;
    unsigned char* levels;  // may be null
    Word* counts;           // by person; may be null
};

// VisitCounts.select: whoever has too many visits loses those of the lowest levels, and of these the first.
extern "C" __global__ void select_visits(Visits visits, Long least_level, Long most_cells, Kept kept) {
    FOR_EACH(person, visits.people) {
        const Long begin = visits.offsets[person], end = visits.offsets[person + 1];
        Long level = least_level, above = 0;
        for (;; ++level) {
            above = 0;
            for (Long at = begin; at < end; ++at) above += visits.levels[at] > level;
            if (above <= most_cells) break;
        }
        Long room = most_cells - above, count = 0;
        for (Long at = end - 1; at >= begin; --at) {
            if (visits.levels[at] < level || (visits.levels[at] == level && room-- <= 0)) continue;
            const Long place = kept.ends[person] - ++count;
            kept.cells[place] = kept.first_number + visits.cells[at];
            if (kept.levels) kept.levels[place] = visits.levels[at];
        }
        if (kept.counts) kept.counts[person] = count;
    }
}

constexpr Long BANDS = 32;

// For the calibration. `counts` is (2, BANDS) and zeroed: all rows, and those that begin with the sampled cell.
extern "C" __global__ void count_sizes(Holdings holdings, Level level, Long sampled_cell, int* counts) {
    FOR_EACH(row, upper_count(*level.made)) {
        const int band = bit_length(level.offsets[row + 1] - level.offsets[row]);
        atomicAdd(counts + band, 1);
        if (level.patterns[row * holdings.width] == sampled_cell) atomicAdd(counts + BANDS + band, 1);
    }
}
