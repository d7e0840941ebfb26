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
    const Groups& groups, const Limits& limits, const Labels& labels, Word* spare, Judge judge) {
    const Long channels = labels.channels, threads = thread_count();
    Word* own = spare + thread_number();
    FOR_EACH(item, upper_count(*groups.made) * WORDS) {
        const Long row = item / WORDS, word = item % WORDS;
        const Long size = groups.offsets[row + 1] - groups.offsets[row];
        const Long *low = limits.low + row * channels, *high = limits.high + row * channels;
        bool reachable = false;
        for (Long channel = 0; channel < channels; ++channel) reachable |= low[channel] >= 0 || high[channel] <= size;
        if (!reachable || 32 * word >= labels.columns) continue;

        const int depth = bit_length(size + 1);
        Word notable = 0;
        for (Long channel = 0; channel < channels; ++channel) {
            Word planes[PLANES] = {};
            const Word* words = labels.bits + channel * labels.people * WORDS + word;
            count_members(planes, groups.members + groups.offsets[row], size, words);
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

template <class Judge>
__device__ inline void multiply_scores(const Groups& groups, const Limits& limits, const Labels& labels, Judge judge) {
    const Long strips = strips_of(labels), lanes = 1024 / STRIP;
    FOR_EACH(item, upper_count(*groups.made) * lanes) {
        const Long row = item / lanes, strip = item % lanes;
        const Long low = limits.low[row], high = limits.high[row];
        if (strip >= strips || (low <= -NEVER && high >= NEVER)) continue;
        const int* members = groups.members + groups.offsets[row];
        const Long size = groups.offsets[row + 1] - groups.offsets[row];

        int sums[STRIP] = {};
        for (Long at = 0; at < size; ++at) {
            const Strip added = reinterpret_cast<const Strip*>(labels.rounded)[members[at] * strips + strip];
#pragma unroll
            for (int i = 0; i < STRIP; ++i) sums[i] += added.steps[i];
        }
        const Long error = size * (labels.step / 2 + 1);
        Word doubtful = 0;
#pragma unroll
        for (int i = 0; i < STRIP; ++i) {
            const Long rough = sums[i] * labels.step;
            doubtful |= (Word)(rough - error <= low || rough + error >= high) << i;
        }
        for (; doubtful != 0; doubtful &= doubtful - 1) {
            const Long column = strip * STRIP + __ffs(doubtful) - 1;
            if (column >= labels.columns) break;
            Long sum = 0;
            for (Long at = 0; at < size; ++at) sum += labels.values[labels.order[column * labels.people + members[at]]];
            if (sum <= low || sum >= high) judge(row, column, [=](Long) { return sum; });
        }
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

extern "C" __global__ void list_classes(Groups groups, Limits limits, Labels labels, Listing listing, Word* spare) {
    multiply_classes(groups, limits, labels, spare, Lister{listing, labels});
}

extern "C" __global__ void list_scores(Groups groups, Limits limits, Labels labels, Listing listing) {
    multiply_scores(groups, limits, labels, Lister{listing, labels});
}
