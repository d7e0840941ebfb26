// Just enough CUDA to run barrier-free kernels as host C++. Atomics are relaxed, as a device's are, so they give the
// thread sanitizer no order that a device would not keep.
#include <math.h>
#include <pthread.h>
#include <string.h>

#define __global__
#define __device__

struct Index {
    unsigned int x;
};

#ifdef ONE_THREAD  // quicker, and counting.cpp should see an atomic as the load and store that it is
template <class T, class Change>
static T update(T* address, Change change) {
    const T old = *address;
    *address = change(old);
    return old;
}
template <class T>
static T __ldcg(const T* address) { return *address; }
#else
template <class T, class Change>
static T update(T* address, Change change) {
    T old = __atomic_load_n(address, __ATOMIC_RELAXED);
    while (!__atomic_compare_exchange_n(address, &old, change(old), true, __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {
    }
    return old;
}
template <class T>
static T __ldcg(const T* address) { return __atomic_load_n(address, __ATOMIC_RELAXED); }
#endif

#ifdef COUNTED
#define UNSEEN __attribute__((no_sanitize("thread")))
extern "C" void begin_warp(const void* stack);
extern "C" void begin_thread();
#else
#define UNSEEN
static void begin_warp(const void*) {}
static void begin_thread() {}
#endif

static thread_local Index indices[4];
UNSEEN static Index index_of(int which) { return indices[which]; }
#define gridDim index_of(0)
#define blockDim index_of(1)
#define blockIdx index_of(2)
#define threadIdx index_of(3)

template <class T>
static T atomicAdd(T* address, T value) { return update(address, [=](T old) { return old + value; }); }
template <class T>
static T atomicAnd(T* address, T value) { return update(address, [=](T old) { return old & value; }); }
template <class T>
static T atomicOr(T* address, T value) { return update(address, [=](T old) { return old | value; }); }
template <class T>
static T atomicMax(T* address, T value) { return update(address, [=](T old) { return old > value ? old : value; }); }
template <class T>
static T atomicExch(T* address, T value) { return update(address, [=](T) { return value; }); }
template <class T>
static T atomicCAS(T* address, T compare, T value) {
    return update(address, [=](T old) { return old == compare ? value : old; });
}

static int __ffs(int value) { return __builtin_ffs(value); }
static int __popc(unsigned int value) { return __builtin_popcount(value); }
static int __clzll(long long value) { return value ? __builtin_clzll(value) : 64; }

template <class To, class From>
static To same_bits(From value) {
    To bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}
static long long __double_as_longlong(double value) { return same_bits<long long>(value); }
static double __longlong_as_double(long long value) { return same_bits<double>(value); }

struct Grid {
    int blocks, threads;
    int host_threads;  // neighbours in a warp go to different ones
    int every, which;  // only the warps whose number leaves this remainder run or, if `every` is negative, the others
};

struct Share {
    Grid grid;
    int number;
    void (*kernel)(const void*);
    const void* arguments;
    pthread_t thread;
};

// A device promises no order, so warps run backwards here.
UNSEEN static void* run_share(void* given) {
    const Share& share = *static_cast<Share*>(given);
    const Grid& grid = share.grid;
    for (long warp = (long)grid.blocks * grid.threads / 32; warp-- > 0;) {
        if ((warp % grid.every == grid.which) != (grid.every > 0)) continue;
        begin_warp(__builtin_frame_address(0));
        indices[0].x = grid.blocks, indices[1].x = grid.threads, indices[2].x = 32 * warp / grid.threads;
        for (int lane = share.number, first = 32 * warp % grid.threads; lane < 32; lane += grid.host_threads) {
            indices[3].x = first + lane;
            begin_thread();
            share.kernel(share.arguments);
        }
    }
    return nullptr;
}

UNSEEN static void run_grid(Grid grid, void (*kernel)(const void*), const void* arguments) {
    Share shares[32];
    for (int at = 0; at < grid.host_threads; ++at) shares[at] = Share{grid, at, kernel, arguments, {}};
    for (int at = 1; at < grid.host_threads; ++at) pthread_create(&shares[at].thread, nullptr, run_share, shares + at);
    run_share(shares);
    for (int at = 1; at < grid.host_threads; ++at) pthread_join(shares[at].thread, nullptr);
}
