// Mining, a level at a time: count (group, cell) pairs, make a group of each pair that is large enough, and deal the
// members to them. A pattern is extended only by higher cells. The rules are those of patterns/mining.py for top cells,
// and of patterns/combinations.py for visits. Rows, and the members within a row, come in any order.

struct Holdings {  // each person's ascending cell numbers
    const int* cells;
    const Long* offsets;  // for visits; null for top cells, whose rows have `width` entries
    Long width;           // the most cells of a pattern
    Long padding;         // above every cell
};

// A slot is one cell that may still extend one member's pattern. Positions count back from the end of a person's cells.
struct Level {
    Bits* made;      // two counts: rows, members
    Bits* slots;     // in all rows
    Long* offsets;   // by row, into the members
    int* members;
    int* row_of;     // by member
    Word* open;      // by member: a bit for each slot of top cells, or the number of slots of visits
    int* parent;     // by row, as are the rest
    int* added;      // the cell that made it
    Bits* dealt;     // two counts: slots, members
    Word* shared;    // which of its first member's top cells all members hold
    int* patterns;   // (rows, width), padded; all padding if the group is reached by another path
    Long* slot_offsets;  // settle_rows leaves each row's count, and a running sum makes offsets of them
};

// The parents that are extended together, and their table of pairs, in which a row has two buckets for each slot.
struct Span {
    Long first_row;
    Long last_row;
    Long first_member;
    Long members;
    Long first_slot;
    Long slots;
    Word* pairs;  // zeroed; a bucket is (cell + 1, count), and choose_children replaces the count by a fate
};

constexpr Word ENDS = 0, MADE_ELSEWHERE = 1, FIRST_CHILD = 2;  // fates

struct Wanted {  // which extensions are made: the cells first, first + step, ... below `last`
    Long smallest;
    Long first;
    Long last;
    Long step;
};

extern "C" __global__ void open_top_cells(Holdings holdings, Long people, Word* open) {
    FOR_EACH(person, people) {
        Word slots = 0;
        for (Long position = 0; position < holdings.width; ++position) {
            slots = slots << 1 | (holdings.cells[person * holdings.width + position] != holdings.padding);
        }
        open[person] = slots;
    }
}

// Calls visit(position, cell, the parent's buckets, how many they are) for a member's slots, highest cell first.
template <class Visit>
__device__ inline void for_each_slot(
    const Holdings& holdings, const Level& parents, const Span& span, Long member, Visit visit) {
    const Long row = parents.row_of[member], person = parents.members[member];
    const Long buckets = 2 * (parents.slot_offsets[row + 1] - parents.slot_offsets[row]);
    if (buckets == 0) return;
    Word* pairs = span.pairs + 4 * (parents.slot_offsets[row] - span.first_slot);
    const Word open = parents.open[member];
    const Long end = holdings.offsets ? holdings.offsets[person + 1] : (person + 1) * holdings.width;
    const Word positions = holdings.offsets ? open : bit_length(open);
    for (Word position = 0; position < positions; ++position) {
        if (holdings.offsets || open >> position & 1) visit(position, holdings.cells[end - 1 - position], pairs, buckets);
    }
}

extern "C" __global__ void count_pairs(Holdings holdings, Level parents, Span span) {
    FOR_EACH(at, span.members) {
        for_each_slot(holdings, parents, span, span.first_member + at, [](Word, Word cell, Word* pairs, Long buckets) {
            for (Long bucket = first_bucket(cell, buckets);; bucket = next_bucket(bucket, buckets)) {
                Word held = __ldcg(pairs + 2 * bucket);  // spares most slots an atomic
                if (held == 0) held = atomicCAS(pairs + 2 * bucket, 0u, cell + 1);
                if (held != 0 && held != cell + 1) continue;
                atomicAdd(pairs + 2 * bucket + 1, 1u);
                return;
            }
        });
    }
}

// A cell that all members hold does not narrow a group, and so does not extend it.
extern "C" __global__ void choose_children(Level parents, Span span, Wanted wanted, Level children) {
    FOR_EACH(bucket, 2 * span.slots) {
        Word* pair = span.pairs + 2 * bucket;
        const Long count = pair[1];
        if (count == 0) continue;
        pair[1] = ENDS;
        if (count < wanted.smallest) continue;
        const Long slot = span.first_slot + bucket / 2, cell = pair[0] - 1;
        const Long parent = row_holding(parents.slot_offsets, span.first_row, span.last_row, slot);
        if (count == parents.offsets[parent + 1] - parents.offsets[parent]) continue;
        pair[1] = MADE_ELSEWHERE;
        if (cell < wanted.first || cell >= wanted.last || (cell - wanted.first) % wanted.step) continue;
        const Bits before = atomicAdd(children.made, two_counts(1, count));
        const Long child = upper_count(before);
        pair[1] = FIRST_CHILD + child;
        children.offsets[child + 1] = lower_count(before) + count;
        children.parent[child] = parent;
        children.added[child] = cell;
        children.dealt[child] = 0;
        children.shared[child] = ~0u;
    }
}

// A top cell that extends nothing here cannot do so deeper, and is closed to the children.
extern "C" __global__ void deal_members(Holdings holdings, Level parents, Span span, Level children) {
    FOR_EACH(at, span.members) {
        const Long member = span.first_member + at;
        Word higher = 0;
        for_each_slot(holdings, parents, span, member, [&](Word position, Word cell, Word* pairs, Long buckets) {
            Long bucket = first_bucket(cell, buckets);
            while (pairs[2 * bucket] != cell + 1) bucket = next_bucket(bucket, buckets);
            const Word fate = pairs[2 * bucket + 1];
            if (fate >= FIRST_CHILD) {
                const Long child = fate - FIRST_CHILD, slots = holdings.offsets ? position : __popc(higher);
                const Bits before = atomicAdd(children.dealt + child, two_counts(slots, 1));
                const Long place = children.offsets[child] + lower_count(before);
                children.members[place] = parents.members[member];
                children.row_of[place] = child;
                children.open[place] = holdings.offsets ? position : higher;
            }
            if (fate != ENDS && !holdings.offsets) higher |= 1u << position;
        });
    }
}

__device__ inline const int* first_members_cells(const Holdings& holdings, const Level& level, Long row) {
    return holdings.cells + level.members[level.offsets[row]] * holdings.width;
}

// For top cells: each member strikes out those cells of the row's first member that they do not hold.
extern "C" __global__ void intersect_cells(Holdings holdings, Level level) {
    FOR_EACH(member, lower_count(*level.made)) {
        const Long row = level.row_of[member];
        const int* first = first_members_cells(holdings, level, row);
        const int* own = holdings.cells + level.members[member] * holdings.width;
        const Word shared = __ldcg(level.shared + row);
        Word missing = 0;
        for (Long position = 0, at = 0; position < holdings.width; ++position) {
            if (!(shared >> position & 1)) continue;
            while (at + 1 < holdings.width && own[at] < first[position]) ++at;
            if (own[at] != first[position]) missing |= 1u << position;
        }
        if (missing) atomicAnd(level.shared + row, ~missing);
    }
}

// Writes each row's pattern. A group whose members share a new cell below the added one is reached from that cell, so
// here it gets no pattern and no slots. Nor does a group of the smallest size get slots.
extern "C" __global__ void settle_rows(Holdings holdings, Level parents, Long smallest, Level level) {
    FOR_EACH(row, upper_count(*level.made)) {
        const int* inherited = parents.patterns + level.parent[row] * holdings.width;
        int* pattern = level.patterns + row * holdings.width;
        const int added = level.added[row];
        Long lower = 0, length = 0;
        while (inherited[lower] < added) ++lower;
        if (holdings.offsets) {
            for (; length < lower; ++length) pattern[length] = inherited[length];
            pattern[length++] = added;
        } else {
            const int* first = first_members_cells(holdings, level, row);
            for (Long position = 0; position < holdings.width; ++position) {
                if (level.shared[row] >> position & 1 && first[position] != holdings.padding) {
                    pattern[length++] = first[position];
                }
            }
            if (pattern[lower] != added) length = 0;
        }
        const Long slots = length && lower_count(level.dealt[row]) > smallest ? upper_count(level.dealt[row]) : 0;
        for (; length < holdings.width; ++length) pattern[length] = holdings.padding;
        level.slot_offsets[row + 1] = slots;
        if (slots) atomicAdd(level.slots, (Bits)slots);
    }
}
