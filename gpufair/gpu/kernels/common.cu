// What all kernels share. The files of this folder are compiled as one text, in the order given in __init__.py.
//
// Threads meet only in atomics. With no barrier, shuffle or header, the text also runs as plain C++ in the tests.
// A struct that a kernel takes has only pointers, Longs and doubles, which Python fills in by their names.

typedef long long Long;
typedef unsigned long long Bits;
typedef unsigned int Word;

constexpr Long NO_CELL = -1;

__device__ inline Long thread_number() { return (Long)blockIdx.x * blockDim.x + threadIdx.x; }
__device__ inline Long thread_count() { return (Long)gridDim.x * blockDim.x; }

// Any number of threads covers the items, so a launch need not wait to learn how many there are.
#define FOR_EACH(item, count) \
    for (Long item = thread_number(), item##_end = (count); item < item##_end; item += thread_count())

__device__ inline Long lesser(Long a, Long b) { return a < b ? a : b; }
__device__ inline Long greater(Long a, Long b) { return a > b ? a : b; }
__device__ inline int bit_length(Long count) { return 64 - __clzll(count); }

// The row, from `row` to before `beyond`, whose stretch of ascending offsets holds a position.
__device__ inline Long row_holding(const Long* offsets, Long row, Long beyond, Long position) {
    while (beyond - row > 1) {
        const Long middle = (row + beyond) / 2;
        if (offsets[middle] <= position) row = middle;
        else beyond = middle;
    }
    return row;
}

// Hash tables have any size below 2^32, are at most half full, and are probed in order.
__device__ inline Long first_bucket(Bits key, Long buckets) {
    return ((key ^ key >> 29) * 0x61C8864680B583EBull >> 32) * buckets >> 32;
}
__device__ inline Long next_bucket(Long bucket, Long buckets) { return bucket + 1 < buckets ? bucket + 1 : 0; }

// Two counts in one word. One atomic then takes a row's number and its place among the members together, so offsets
// ascend with no prefix sum.
__device__ inline Bits two_counts(Long upper, Long lower) { return (Bits)upper << 32 | (Bits)lower; }
__device__ inline Long upper_count(Bits counts) { return counts >> 32; }
__device__ inline Long lower_count(Bits counts) { return counts & 0xFFFFFFFFu; }
