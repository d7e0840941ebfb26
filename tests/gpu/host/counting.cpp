// Counts the loads and stores of kernels that were compiled with -fsanitize=thread, in place of that sanitizer.
//
// A device moves memory in sectors of 32 bytes. One is counted when a warp first reads it, and when it first writes it.
// That takes a warp's own cache to be perfect, and gives no credit for a cache that warps share.
#include <cstdint>

extern "C" {

uint64_t counted[2][2];  // (read, written) by (bytes asked for, bytes in sectors)

uint64_t most_loads;     // by one thread, which mostly waits for each before the next

static uint64_t loads;
static struct { uint64_t sector, warp; } seen[2][1 << 17];
static uint64_t warp;
static uintptr_t stack;

void begin_warp(const void* frame) { ++warp, stack = (uintptr_t)frame; }

void begin_thread() { loads = 0; }

static inline void count(int written, uintptr_t address, uint64_t size) {
    if (address - stack + (1 << 20) < 2 << 20) return;  // arguments and locals, which a device has in registers
    counted[written][0] += size;
    if (!written && ++loads > most_loads) most_loads = loads;
    for (uint64_t sector = address / 32; sector <= (address + size - 1) / 32; ++sector) {
        auto& last = seen[written][(sector ^ sector >> 17) % (1 << 17)];
        if (last.sector != sector || last.warp != warp) counted[written][1] += 32;
        last = {sector, warp};
    }
}

#define HOOKS(size) \
    void __tsan_read##size(uintptr_t address) { count(0, address, size); } \
    void __tsan_write##size(uintptr_t address) { count(1, address, size); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
void __tsan_read_range(uintptr_t address, uint64_t size) { count(0, address, size); }
void __tsan_write_range(uintptr_t address, uint64_t size) { count(1, address, size); }
void __tsan_init() {}
}
