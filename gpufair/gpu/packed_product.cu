// Membership (CSR) times 1,024 bit-packed label columns, fused with the reduction to the entries that matter.
//
// A row has 32 threads, and each takes one 32-bit word of every member's labels, so a warp reads 128 adjacent bytes.
// A thread counts its 32 columns at once: bit j of planes[p] is binary digit p of column j's count.
// Threads meet only in atomics. With no barrier, shuffle or header, this text also runs as plain C++ in the tests.

typedef unsigned int Word;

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

__device__ inline void count_members(Word (&planes)[PLANES], const int* members, long long size, const Word* labels) {
    long long done = 0;
    for (; done + 8 <= size; done += 8) {
        Word words[8];
#pragma unroll
        for (int i = 0; i < 8; ++i) words[i] = labels[(long long)members[done + i] * WORDS];
        Word fours[2];
#pragma unroll
        for (int half = 0; half < 2; ++half) {
            const Word twos = add_two(planes[0], words[4 * half], words[4 * half + 1]);
            const Word more_twos = add_two(planes[0], words[4 * half + 2], words[4 * half + 3]);
            fours[half] = add_two(planes[1], twos, more_twos);
        }
        ripple<3>(planes, add_two(planes[2], fours[0], fours[1]));
    }
    for (; done < size; ++done) ripple<0>(planes, labels[(long long)members[done] * WORDS]);
}

// The columns whose count is at least `bound`.
__device__ inline Word at_least(const Word (&planes)[PLANES], Word bound) {
    Word columns = ~0u;
#pragma unroll
    for (int p = 0; p < PLANES; ++p) columns = (bound >> p & 1) ? columns & planes[p] : columns | planes[p];
    return columns;
}

__device__ inline long long count_of(const Word (&planes)[PLANES], int bit) {
    Word count = 0;
#pragma unroll
    for (int p = 0; p < PLANES; ++p) count |= (planes[p] >> bit & 1) << p;
    return count;
}

// The same operations in the same order as bernoulli_ratios in scan/classes.py, so the same bits. table[k] is k ln k.
__device__ inline double bernoulli_ratio(
    const double* table, long long people, long long positives, long long direction, long long size, long long count) {
    const long long excess = count * people - size * positives;
    if (excess == 0 || (direction < 0 && excess > 0) || (direction > 0 && excess < 0)) return 0.0;
    const double inside = table[count] + table[size - count] - table[size];
    const double outside = table[positives - count] + table[people - size - positives + count] - table[people - size];
    const double overall = table[positives] + table[people - positives] - table[people];
    const double ratio = inside + (outside - overall);
    return ratio > 0.0 ? ratio : 0.0;
}

// Writes (row, column, count) for each count that is at most low[row] or at least high[row]. If `scored`, an entry
// outside column 0 is written only if no better one has reached maxima[column] before it.
// `used` counts on beyond `room`, which tells the caller to try again with fewer rows.
extern "C" __global__ void packed_product(
    const long long* offsets, const int* members, const long long* low, const long long* high, long long rows,
    const unsigned long long* bits, long long columns,
    long long scored, const double* table, long long people, long long positives, long long direction,
    double* maxima, long long* entries, double* ratios, unsigned long long* used, long long room) {
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    const long long row = thread / WORDS;
    const int word = thread % WORDS;
    if (row >= rows || 32 * word >= columns) return;
    const long long size = offsets[row + 1] - offsets[row];
    if (low[row] < 0 && high[row] > size) return;

    Word planes[PLANES] = {};
    count_members(planes, members + offsets[row], size, reinterpret_cast<const Word*>(bits) + word);

    Word notable = ~at_least(planes, low[row] + 1) | at_least(planes, high[row]);
    for (; notable != 0; notable &= notable - 1) {
        const int bit = __ffs(notable) - 1;
        const int column = 32 * word + bit;
        if (column >= columns) break;
        const long long count = count_of(planes, bit);
        const double ratio = scored ? bernoulli_ratio(table, people, positives, direction, size, count) : 0.0;
        if (scored && column != 0) {
            // Doubles of zero or more are ordered as their bits are.
            const unsigned long long ours = __double_as_longlong(ratio);
            if (atomicMax(reinterpret_cast<unsigned long long*>(maxima) + column, ours) > ours) continue;
        }
        const unsigned long long slot = atomicAdd(used, 1ull);
        if (slot >= (unsigned long long)room) continue;
        entries[3 * slot] = row;
        entries[3 * slot + 1] = column;
        entries[3 * slot + 2] = count;
        ratios[slot] = ratio;
    }
}
