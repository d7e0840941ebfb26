// Groups (CSR) times label columns. No product is written out: a sum beyond its row's limits goes to a judge, which
// is called as judge(row, column, sums) and gets a channel's exact sum from sums(channel).

struct Groups {
    const Bits* made;  // the upper count is the rows
    const Long* offsets;
    const int* members;
};

struct Limits {  // (rows, channels): a sum is notable if it is at most `low` or at least `high`
    Long* low;
    Long* high;
};

constexpr Long NEVER = 1ll << 60;  // beyond any sum

struct Labels {
    Long channels;
    Long people;
    Long columns;
    const Word* bits;  // for classes: (channels, people, WORDS)
    const Long* values;  // for scores: in a column, a person has values[order[column, person]]
    const int* order;
    const short* rounded;  // (people, strips of columns): the same in whole steps
    Long step;
};

// A large row is summed in pieces first, so that no thread has to add many members one after another. Piece p belongs
// to the row that has member p * PIECE of the block, and a row divides its members evenly among its pieces.

constexpr Long PIECE = 512;
constexpr int PIECE_PLANES = 10;  // binary digits of a piece's size, which is under 1.5 * PIECE
constexpr Long COLUMNS = 1024;

struct Pieces {
    Word* planes;  // for classes: (pieces, channels, PIECE_PLANES, WORDS)
    int* rough;    // for scores: (pieces, COLUMNS), in steps
    Long* exact;   // the same, only where the row's sum could be notable
};

__device__ inline Long size_of(const Groups& groups, Long row) { return groups.offsets[row + 1] - groups.offsets[row]; }
__device__ inline bool is_large(const Groups& groups, Long row) { return size_of(groups, row) >= 2 * PIECE; }
__device__ inline Long first_piece(const Groups& groups, Long row) { return (groups.offsets[row] + PIECE - 1) / PIECE; }

// Calls work(piece, lane, row, the piece's members, how many they are) for so many lanes of each piece of a large row.
template <class Work>
__device__ inline void for_each_piece(const Groups& groups, Long lanes, Work work) {
    const Long rows = upper_count(*groups.made);
    FOR_EACH(item, first_piece(groups, rows) * lanes) {
        const Long piece = item / lanes, row = row_holding(groups.offsets, 0, rows, piece * PIECE);
        if (!is_large(groups, row)) continue;
        const Long part = piece - first_piece(groups, row), parts = first_piece(groups, row + 1) - first_piece(groups, row);
        const Long begin = size_of(groups, row) * part / parts, end = size_of(groups, row) * (part + 1) / parts;
        work(piece, item % lanes, row, groups.members + groups.offsets[row] + begin, end - begin);
    }
}

// Classes. A row has 32 threads, and each takes one word of every member's labels, so a warp reads 128 adjacent bytes.
// A thread counts its 32 columns at once: bit j of planes[p] is binary digit p of column j's count.

constexpr int WORDS = 32;   // for each person
constexpr int PLANES = 32;  // indexed only in unrolled loops, which keeps them in registers

// Adds a and b to the digits in `sum`, and returns the carry.
__device__ inline Word add_two(Word& sum, Word a, Word b) {
    const Word odd = sum ^ a;
    const Word carry = (sum & a) | (odd & b);
    sum = odd ^ b;
    return carry;
}

template <int FIRST>
__device__ inline void ripple(Word (&planes)[PLANES], Word carry) {
#pragma unroll
    for (int p = FIRST; p < PLANES; ++p) {
        if (carry == 0) break;
        const Word next = planes[p] & carry;
        planes[p] ^= carry;
        carry = next;
    }
}

__device__ inline void count_members(Word (&planes)[PLANES], const int* members, Long size, const Word* labels) {
    Long done = 0;
    for (; done + 8 <= size; done += 8) {
        Word words[8];
#pragma unroll
        for (int i = 0; i < 8; ++i) words[i] = labels[(Long)members[done + i] * WORDS];
        Word fours[2];
#pragma unroll
        for (int half = 0; half < 2; ++half) {
            const Word twos = add_two(planes[0], words[4 * half], words[4 * half + 1]);
            const Word more_twos = add_two(planes[0], words[4 * half + 2], words[4 * half + 3]);
            fours[half] = add_two(planes[1], twos, more_twos);
        }
        ripple<3>(planes, add_two(planes[2], fours[0], fours[1]));
    }
    for (; done < size; ++done) ripple<0>(planes, labels[(Long)members[done] * WORDS]);
}

__device__ inline bool is_reachable(const Groups& groups, const Limits& limits, Long channels, Long row) {
    bool reachable = false;
    for (Long at = row * channels; at < (row + 1) * channels; ++at) {
        reachable |= limits.low[at] >= 0 || limits.high[at] <= size_of(groups, row);
    }
    return reachable;
}

__device__ inline Word* planes_of(const Pieces& pieces, const Labels& labels, Long piece, Long channel, Long word) {
    return pieces.planes + (piece * labels.channels + channel) * PIECE_PLANES * WORDS + word;
}

extern "C" __global__ void count_pieces(Groups groups, Limits limits, Labels labels, Pieces pieces) {
    for_each_piece(groups, WORDS, [&](Long piece, Long word, Long row, const int* members, Long size) {
        if (32 * word >= labels.columns || !is_reachable(groups, limits, labels.channels, row)) return;
        for (Long channel = 0; channel < labels.channels; ++channel) {
            Word planes[PLANES] = {};
            count_members(planes, members, size, labels.bits + channel * labels.people * WORDS + word);
#pragma unroll
            for (int p = 0; p < PIECE_PLANES; ++p) planes_of(pieces, labels, piece, channel, word)[p * WORDS] = planes[p];
        }
    });
}

__device__ inline void add_piece(Word (&planes)[PLANES], const Word* added) {
    Word carry = 0;
#pragma unroll
    for (int p = 0; p < PIECE_PLANES; ++p) carry = add_two(planes[p], added[p * WORDS], carry);
    ripple<PIECE_PLANES>(planes, carry);
}

// The columns whose count is at least `bound`. Both have at most `depth` digits.
__device__ inline Word at_least(const Word (&planes)[PLANES], int depth, Word bound) {
    Word columns = ~0u;
#pragma unroll
    for (int p = 0; p < PLANES; ++p) {
        if (p == depth) break;
        columns = (bound >> p & 1) ? columns & planes[p] : columns | planes[p];
    }
    return columns;
}

// Planes wait in `spare`, as (digits, channels, threads), until all channels have said which columns are notable.
template <class Judge>
__device__ inline void multiply_classes(
    const Groups& groups, const Limits& limits, const Labels& labels, const Pieces& pieces, Word* spare, Judge judge) {
    const Long channels = labels.channels, threads = thread_count();
    Word* own = spare + thread_number();
    FOR_EACH(item, upper_count(*groups.made) * WORDS) {
        const Long row = item / WORDS, word = item % WORDS;
        const Long size = size_of(groups, row);
        const Long *low = limits.low + row * channels, *high = limits.high + row * channels;
        if (32 * word >= labels.columns || !is_reachable(groups, limits, channels, row)) continue;

        const int depth = bit_length(size + 1);
        Word notable = 0;
        for (Long channel = 0; channel < channels; ++channel) {
            Word planes[PLANES] = {};
            if (is_large(groups, row)) {
                for (Long piece = first_piece(groups, row); piece < first_piece(groups, row + 1); ++piece) {
                    add_piece(planes, planes_of(pieces, labels, piece, channel, word));
                }
            } else {
                const Word* words = labels.bits + channel * labels.people * WORDS + word;
                count_members(planes, groups.members + groups.offsets[row], size, words);
            }
            notable |= ~at_least(planes, depth, low[channel] + 1) | at_least(planes, depth, high[channel]);
            if (!notable && channel + 1 == channels) break;
#pragma unroll
            for (int p = 0; p < PLANES; ++p) {
                if (p == depth) break;
                own[(p * channels + channel) * threads] = planes[p];
            }
        }
        for (; notable != 0; notable &= notable - 1) {
            const int bit = __ffs(notable) - 1;
            if (32 * word + bit >= labels.columns) break;
            judge(row, 32 * word + bit, [=](Long channel) -> Long {
                Word count = 0;
                for (int p = 0; p < depth; ++p) count |= (own[(p * channels + channel) * threads] >> bit & 1) << p;
                return count;
            });
        }
    }
}

// Scores. A thread adds a strip of a row's rounded columns, and makes exact the few sums that could be notable.

constexpr int STRIP = 8;

struct alignas(16) Strip {
    short steps[STRIP];
};

__device__ inline Long strips_of(const Labels& labels) { return (labels.columns + STRIP - 1) / STRIP; }

// Fills `rounded`, given each value in whole steps.
extern "C" __global__ void spread_scores(Labels labels, const short* steps, short* rounded) {
    FOR_EACH(item, strips_of(labels) * labels.people) {
        const Long strip = item / labels.people, person = item % labels.people;
        Strip spread;
#pragma unroll
        for (int i = 0; i < STRIP; ++i) {
            const Long column = strip * STRIP + i;
            spread.steps[i] = column < labels.columns ? steps[labels.order[column * labels.people + person]] : 0;
        }
        reinterpret_cast<Strip*>(rounded)[person * strips_of(labels) + strip] = spread;
    }
}

__device__ inline bool is_wanted(const Limits& limits, const Labels& labels, Long row, Long strip) {
    return strip < strips_of(labels) && (limits.low[row] > -NEVER || limits.high[row] < NEVER);
}

__device__ inline void add_rounded(int (&sums)[STRIP], const Labels& labels, const int* members, Long size, Long strip) {
    const Long strips = strips_of(labels);
    for (Long at = 0; at < size; ++at) {
        const Strip added = reinterpret_cast<const Strip*>(labels.rounded)[members[at] * strips + strip];
#pragma unroll
        for (int i = 0; i < STRIP; ++i) sums[i] += added.steps[i];
    }
}

__device__ inline Long exact_sum(const Labels& labels, const int* members, Long size, Long column) {
    Long sum = 0;
    for (Long at = 0; at < size; ++at) sum += labels.values[labels.order[column * labels.people + members[at]]];
    return sum;
}

// Calls visit(column) for each column of the strip in which the row's exact sum could be notable.
template <class Visit>
__device__ inline void for_each_doubtful(
    const Groups& groups, const Limits& limits, const Labels& labels, const Pieces& pieces, Long row, Long strip,
    Visit visit) {
    if (!is_wanted(limits, labels, row, strip)) return;
    int sums[STRIP] = {};
    if (is_large(groups, row)) {
        for (Long piece = first_piece(groups, row); piece < first_piece(groups, row + 1); ++piece) {
#pragma unroll
            for (int i = 0; i < STRIP; ++i) sums[i] += pieces.rough[piece * COLUMNS + strip * STRIP + i];
        }
    } else {
        add_rounded(sums, labels, groups.members + groups.offsets[row], size_of(groups, row), strip);
    }
    const Long error = size_of(groups, row) * (labels.step / 2 + 1), low = limits.low[row], high = limits.high[row];
    Word doubtful = 0;
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        const Long rough = sums[i] * labels.step;
        doubtful |= (Word)(rough - error <= low || rough + error >= high) << i;
    }
    for (; doubtful != 0; doubtful &= doubtful - 1) {
        const Long column = strip * STRIP + __ffs(doubtful) - 1;
        if (column < labels.columns) visit(column);
    }
}

extern "C" __global__ void add_pieces(Groups groups, Limits limits, Labels labels, Pieces pieces) {
    for_each_piece(groups, COLUMNS / STRIP, [&](Long piece, Long strip, Long row, const int* members, Long size) {
        if (!is_wanted(limits, labels, row, strip)) return;
        int sums[STRIP] = {};
        add_rounded(sums, labels, members, size, strip);
#pragma unroll
        for (int i = 0; i < STRIP; ++i) pieces.rough[piece * COLUMNS + strip * STRIP + i] = sums[i];
    });
}

extern "C" __global__ void refine_pieces(Groups groups, Limits limits, Labels labels, Pieces pieces) {
    for_each_piece(groups, COLUMNS / STRIP, [&](Long piece, Long strip, Long row, const int* members, Long size) {
        for_each_doubtful(groups, limits, labels, pieces, row, strip, [&](Long column) {
            pieces.exact[piece * COLUMNS + column] = exact_sum(labels, members, size, column);
        });
    });
}

template <class Judge>
__device__ inline void multiply_scores(
    const Groups& groups, const Limits& limits, const Labels& labels, const Pieces& pieces, Judge judge) {
    const Long lanes = COLUMNS / STRIP;
    FOR_EACH(item, upper_count(*groups.made) * lanes) {
        const Long row = item / lanes;
        for_each_doubtful(groups, limits, labels, pieces, row, item % lanes, [&](Long column) {
            Long sum = 0;
            if (is_large(groups, row)) {
                for (Long piece = first_piece(groups, row); piece < first_piece(groups, row + 1); ++piece) {
                    sum += pieces.exact[piece * COLUMNS + column];
                }
            } else {
                sum = exact_sum(labels, groups.members + groups.offsets[row], size_of(groups, row), column);
            }
            if (sum <= limits.low[row] || sum >= limits.high[row]) judge(row, column, [=](Long) { return sum; });
        });
    }
}

// The judge for a block that the host has mined: it lists every notable entry that passes the joint limit.
struct Listing {
    const double* terms;  // these three are a JointLimit, or null
    const double* slopes;
    const double* least;
    Long* entries;  // (room, 2 + channels): row, column, sums
    Long room;
    Bits* used;  // counts on beyond `room`, which tells the caller to try again with fewer rows
};

struct Lister {
    const Listing& listing;
    const Labels& labels;

    template <class Sums>
    __device__ void operator()(Long row, Long column, Sums sums) const {
        if (listing.terms) {
            double joint = 0;
            for (Long channel = 0; channel < labels.channels; ++channel) {
                const Long sum = sums(channel);
                const double slope = listing.slopes[row * labels.channels + channel];
                joint += listing.terms[channel * (labels.people + 1) + sum] - slope * sum;
            }
            if (joint < listing.least[row]) return;
        }
        const Long place = atomicAdd(listing.used, 1ull);
        if (place >= listing.room) return;
        Long* entry = listing.entries + place * (2 + labels.channels);
        entry[0] = row;
        entry[1] = column;
        for (Long channel = 0; channel < labels.channels; ++channel) entry[2 + channel] = sums(channel);
    }
};

extern "C" __global__ void list_classes(
    Groups groups, Limits limits, Labels labels, Listing listing, Pieces pieces, Word* spare) {
    multiply_classes(groups, limits, labels, pieces, spare, Lister{listing, labels});
}

extern "C" __global__ void list_scores(Groups groups, Limits limits, Labels labels, Listing listing, Pieces pieces) {
    multiply_scores(groups, limits, labels, pieces, Lister{listing, labels});
}
