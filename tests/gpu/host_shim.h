// Just enough CUDA to run a barrier-free kernel as host C++, one thread after another. It cannot show a race.
#include <cstring>

#define __global__
#define __device__

static struct { unsigned int x; } blockIdx, blockDim, threadIdx;

static int __ffs(int value) { return __builtin_ffs(value); }

static long long __double_as_longlong(double value) {
    long long bits;
    std::memcpy(&bits, &value, sizeof bits);
    return bits;
}

static unsigned long long atomicAdd(unsigned long long* address, unsigned long long value) {
    const unsigned long long old = *address;
    *address = old + value;
    return old;
}

static unsigned long long atomicMax(unsigned long long* address, unsigned long long value) {
    const unsigned long long old = *address;
    if (value > old) *address = value;
    return old;
}

// A device promises no order, so blocks run backwards here.
#define FOR_EACH_THREAD(blocks, threads) \
    for (blockDim.x = threads, blockIdx.x = blocks; blockIdx.x-- > 0;) \
        for (threadIdx.x = 0; threadIdx.x < blockDim.x; ++threadIdx.x)
